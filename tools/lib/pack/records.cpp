// SPDX-License-Identifier: GPL-2.0-or-later
#include "pack/records.hpp"

#include <xxhash.h>

#include "pass/state_files.hpp"

namespace dedup::pass {
namespace {

using SealedLink = files::Sealed<Link>;
using SealedRefusals = files::Sealed<Refusals>;

constexpr const char* kLogName = "forwarding";

uint64_t links_in(const std::filesystem::path& path) {
  std::error_code missing;
  const uint64_t bytes = std::filesystem::file_size(path, missing);
  return missing ? 0 : bytes / sizeof(SealedLink);
}

template <typename T>
off_t place_of(uint64_t number) {
  return static_cast<off_t>(number * sizeof(T));
}

}  // namespace

RefusalTable::RefusalTable(const std::filesystem::path& directory)
    : path_(directory / "incompressible"), file_(files::open_to_write(path_)) {}

Refusals RefusalTable::get(uint64_t region) const {
  return files::read_at<SealedRefusals>(file_, place_of<SealedRefusals>(region))
      .value_or({}, region);
}

void RefusalTable::put(uint64_t region, const Refusals& refusals) {
  files::write_at(file_, path_, place_of<SealedRefusals>(region),
                  SealedRefusals::of(refusals, region));
}

void MoveDigest::add(PhysicalBlock from, PhysicalBlock to) {
  const std::array move{from.value(), to.value()};
  sum_ += XXH3_64bits(move.data(), sizeof move);
}

LinkLog::LinkLog(const std::filesystem::path& directory)
    : path_(directory / kLogName), file_(files::open_to_write(path_)), size_(links_in(path_)) {}

bool LinkLog::has_entries(const std::filesystem::path& directory) {
  return links_in(directory / kLogName) != 0;
}

void LinkLog::append(std::span<const Link> links) {
  for (const Link& link : links) {
    files::write_at(file_, path_, place_of<SealedLink>(size_), SealedLink::of(link, size_));
    ++size_;
  }
}

void LinkLog::cut(uint64_t size) {
  if (size == size_) return;
  if (ftruncate(file_.get(), place_of<SealedLink>(size)) != 0) files::fail(path_);
  size_ = size;
}

void LinkLog::clear() {
  cut(0);
  moves_.clear();
}

void LinkLog::for_each(const std::function<void(const Link&)>& visit) const {
  using Batch = std::array<SealedLink, files::kRecordsPerRead>;
  for (uint64_t number = 0; number < size_;) {
    for (const SealedLink& sealed : files::read_at<Batch>(file_, place_of<SealedLink>(number))) {
      const Link link = sealed.value_or({}, number++);
      if (link.blocks != 0) visit(link);
    }
  }
}

}  // namespace dedup::pass
