// SPDX-License-Identifier: GPL-2.0-or-later
// Disks in memory that can lose power, and a search through what that leaves of a command.
#pragma once

#include <functional>
#include <memory>
#include <set>
#include <vector>

#include "../random.hpp"
#include "sys/device.hpp"

namespace crash {

// Null stands for zeros.
using Bytes = std::shared_ptr<const dedup::Block>;

Bytes share(const dedup::Block& block);
const dedup::Block& bytes_of(const Bytes& bytes);

// What is left of the writes since the last flush.
enum class Cut {
  kKill,  // all, but still not durable
  kSectors,
  kRequests,
  kLastRequest,
  kAllButFirstRequest,
  kNothing,
};

class Disk final : public dedup::BlockDevice {
 public:
  Disk(std::string name, uint64_t blocks)
      : name_(std::move(name)), seen_(blocks), durable_(blocks) {}

  std::string name() const override { return name_; }
  uint64_t blocks() const override { return seen_.size(); }
  void read(dedup::PhysicalBlock first, std::span<std::byte> buffer) const override;
  void write(dedup::PhysicalBlock first, std::span<const std::byte> buffer) override;
  void flush() override;
  void zero(dedup::PhysicalBlock first, uint64_t length);

  const Bytes& at(uint64_t block) const { return seen_.at(block); }
  // Durably, and unseen by `before`.
  void put(uint64_t block, const Bytes& bytes);
  void cut(Cut how, Random& random);
  // Those that a power cut would change. It stops once it has more than `most`.
  std::set<uint64_t> sectors_at_stake(size_t most) const;
  // Loses power, and keeps each of those whose bit is set. It shifts their bits out.
  void cut_to_subset(uint64_t& subset);
  void save(const std::string& path) const;

  // Is told of each request, and returns whether the disk is to carry it out.
  std::function<bool(bool is_flush)> before;
  uint64_t written = 0;  // blocks

 private:
  struct Request {
    uint64_t first;
    std::vector<Bytes> blocks;
  };

  void submit(Request request);

  std::string name_;
  std::vector<Bytes> seen_;
  std::vector<Bytes> durable_;
  std::vector<Request> unflushed_;
};

struct Machine {
  Disk data;
  Disk metadata;                 // has no blocks if the volume has one device
  std::vector<Bytes> content{};  // as its owner last wrote it

  Disk* second() { return metadata.blocks() != 0 ? &metadata : nullptr; }
};

struct Search {
  // These throw if something is wrong.
  std::function<void(Machine&)> run;
  std::function<void(Machine&, Random&)> meet_interrupted;
  std::function<void(Machine&)> judge_finished;
  // The first run loses power before each flush in every way, and before this share of the writes.
  // Where few sectors are at stake it tries every subset of them, and otherwise random ones.
  unsigned write_percent = 100;
  // Breaks the command: in the first run, the flush of this number does nothing.
  std::optional<unsigned> skipped_flush{};
};

struct Findings {
  unsigned flushes = 0;  // of the first run
  unsigned states = 0;
  unsigned repeated = 0;  // of those, how many came from interrupting a later run
  std::string fault;      // the first, and how it came about
};

// Each state is given to the command again, which may be interrupted again.
Findings explore(const Machine& start, const Search& search, uint64_t seed);

}  // namespace crash
