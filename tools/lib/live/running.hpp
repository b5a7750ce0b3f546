// SPDX-License-Identifier: GPL-2.0-or-later
// A volume that has been started.
#pragma once

#include "live/assignment.hpp"
#include "live/replies.hpp"
#include "sys/device.hpp"
#include "sys/kernel_log.hpp"
#include "sys/mapper.hpp"

namespace dedup {

class RunningVolume {
 public:
  // Takes NAME, any path to the volume, or a path to one of its devices. Throws unless that leads
  // to one dedup volume. A volume that holds another means itself.
  static RunningVolume open(const std::string& name);
  // The same, but none if there is no such volume.
  static std::optional<RunningVolume> find(const std::string& name);
  // Sorted by name.
  static std::vector<RunningVolume> all();

  // These are as of opening.
  dev_t number() const { return device_.number; }
  const std::string& name() const { return device_.name; }
  uint64_t blocks() const { return device_.targets.front().sectors / DD_BLOCK_SECTORS; }
  bool is_suspended() const { return device_.suspended; }
  bool is_read_only() const { return device_.read_only; }
  Status status() const { return parse_status(device_.targets.front().parameters); }
  // Because of an error, or because it was started read-only.
  bool has_stopped_writing() const;

  // Why an error has ended writing, as words to append to a message.
  std::string explain_mode(KernelLog& log) const;
  mapper::Target table() const;
  DevicePaths devices() const;
  dd_geometry sizes() const { return parse_sizes(send("sizes")); }
  // None unless the volume is a cluster's member.
  std::optional<Membership> membership() const { return parse_membership(send("member")); }
  Statistics statistics() const { return Statistics(send("stats")); }
  std::vector<Stream> streams() const { return parse_streams(send("streams")); }
  // All of them, if the key is empty.
  std::vector<SettingState> settings(const std::string& key) const {
    return parse_settings(send("get " + key));
  }

  // Changes a setting. Returns whether it was also stored: not if the volume cannot be written.
  bool store(const Assignment& assignment) const;

  // Throws if the volume is suspended or cannot be written.
  Status require_changeable() const;
  // The same, and waits for a pending recount.
  void await_changeable() const;
  // Throws unless these blocks are within the volume. The message calls them `what`.
  void check_within(LogicalBlock first, uint64_t count, std::string_view what) const;

  // Visits the mapped extents in order, in bounded memory.
  void for_each_extent(LogicalBlock first, uint64_t count,
                       const std::function<void(const Extent&)>& visit) const;

  // Returns the reply. Only EROFS and ENOSPC, which a caller can act on, throw a SystemError.
  std::string send(const std::string& message) const;

 private:
  explicit RunningVolume(mapper::Device device) : device_(std::move(device)) {}

  mapper::Device device_;
};

// Starts the device mapper's UUID of what dedupctl starts.
inline constexpr std::string_view kMapperUuidPrefix = "DEDUP-";

// NAME, from that or /dev/mapper/NAME.
std::string without_mapper_folder(const std::string& argument);
// What RunningVolume::open() would open, or else another device of the mapper's that is meant.
mapper::Device find_mapped_device(const std::string& argument);

}  // namespace dedup
