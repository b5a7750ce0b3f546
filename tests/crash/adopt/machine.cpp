// SPDX-License-Identifier: GPL-2.0-or-later
#include "machine.hpp"

#include <fmt/format.h>

#include <cstring>
#include <filesystem>
#include <fstream>

#include "base/error.hpp"

namespace crash {
namespace {

using dedup::Block;
using dedup::kBlockSize;

constexpr Block kZeroBlock{};
constexpr int kMoreSubsets = 7;
constexpr size_t kFewSectors = 5;
const std::vector<Cut> kCuts{
    Cut::kKill,   Cut::kSectors, Cut::kRequests, Cut::kLastRequest, Cut::kAllButFirstRequest,
    Cut::kNothing};

Bytes mix_sectors(const Bytes& old, const Bytes& fresh, Random& random) {
  if (old == fresh) return old;
  Block block = bytes_of(old);
  for (uint64_t at = 0, kept = random.below(256); at < kBlockSize;
       at += DD_SECTOR_SIZE, kept >>= 1) {
    if ((kept & 1) != 0) memcpy(&block[at], &bytes_of(fresh)[at], DD_SECTOR_SIZE);
  }
  return share(block);
}

class Explorer {
 public:
  Explorer(const Search& search, uint64_t seed) : search_(search), random_(seed, "adopt") {}

  Findings run(const Machine& start) {
    Machine machine = start;
    finish(machine, "The first run", [&](bool is_flush) {
      const unsigned flush = found_.flushes;
      const bool is_near = !search_.skipped_flush || flush - *search_.skipped_flush <= 2;
      const std::string place = fmt::format("request {}, after {} flushes", requests_++, flush);
      if (is_near && is_flush) {
        for (const Cut how : kCuts) interrupt(machine, how, place);
        try_subsets(machine, place);
      } else if (is_near && random_.percent(search_.write_percent)) {
        interrupt(machine, random_.one_of(kCuts), place);
      }
      return !is_flush || found_.flushes++ != search_.skipped_flush;
    });
    return found_;
  }

 private:
  void attempt(const std::string& history, const std::function<void()>& step) {
    try {
      if (found_.fault.empty()) step();
    } catch (const std::exception& error) {
      if (found_.fault.empty()) found_.fault = history + ": " + error.what();
    }
  }

  void finish(Machine& machine, const std::string& history,
              const std::function<bool(bool)>& before) {
    attempt(history, [&] {
      machine.data.before = machine.metadata.before = before;
      search_.run(machine);
      for (Disk* disk : {&machine.data, &machine.metadata}) disk->cut(Cut::kNothing, random_);
      search_.judge_finished(machine);
    });
  }

  void try_subsets(const Machine& running, const std::string& place) {
    const size_t sectors = running.data.sectors_at_stake(kFewSectors).size() +
                           running.metadata.sectors_at_stake(kFewSectors).size();
    if (sectors > kFewSectors) {
      for (int i = 0; i < kMoreSubsets; ++i) interrupt(running, Cut::kSectors, place);
      return;
    }
    for (uint64_t subset = 0; subset < uint64_t{1} << sectors; ++subset) {
      Machine machine = running;
      uint64_t bits = subset;
      for (Disk* disk : {&machine.data, &machine.metadata}) disk->cut_to_subset(bits);
      go_on(machine, fmt::format("Subset {} at {}", subset, place));
    }
  }

  void interrupt(const Machine& running, Cut how, const std::string& place) {
    Machine machine = running;
    for (Disk* disk : {&machine.data, &machine.metadata}) disk->cut(how, random_);
    go_on(machine, fmt::format("Cut {} at {}", static_cast<int>(how), place));
  }

  void go_on(Machine& machine, const std::string& history) {
    if (!found_.fault.empty()) return;
    ++found_.states;
    attempt(history, [&] { search_.meet_interrupted(machine, random_); });
    // Taking the work up again is the likeliest place for a mistake.
    const uint64_t again = random_.percent(50) ? UINT64_MAX : random_.below(2 << random_.below(7));
    uint64_t request = 0;
    finish(machine, history, [&](bool) {
      if (request++ != again) return true;
      ++found_.repeated;
      interrupt(machine, random_.one_of(kCuts),
                fmt::format("request {} after ({})", again, history));
      return true;
    });
  }

  const Search& search_;
  Random random_;
  Findings found_;
  unsigned requests_ = 0;
};

}  // namespace

Bytes share(const Block& block) {
  if (memcmp(block.data(), kZeroBlock.data(), kBlockSize) == 0) return nullptr;
  // Beside its count, an aligned block would take twice the room.
  return std::make_unique<const Block>(block);
}

const Block& bytes_of(const Bytes& bytes) { return bytes ? *bytes : kZeroBlock; }

void Disk::read(dedup::PhysicalBlock first, std::span<std::byte> buffer) const {
  if (first.value() + buffer.size() / kBlockSize > blocks()) throw dedup::Error("Beyond the end");
  for (size_t i = 0; i < buffer.size() / kBlockSize; ++i) {
    memcpy(&buffer[i * kBlockSize], bytes_of(seen_[first.value() + i]).data(), kBlockSize);
  }
}

void Disk::write(dedup::PhysicalBlock first, std::span<const std::byte> buffer) {
  Request request{first.value(), {}};
  for (size_t at = 0; at < buffer.size(); at += kBlockSize) {
    request.blocks.push_back(share(*reinterpret_cast<const Block*>(&buffer[at])));
  }
  written += request.blocks.size();
  submit(std::move(request));
}

void Disk::zero(dedup::PhysicalBlock first, uint64_t length) {
  submit({first.value(), std::vector<Bytes>(length)});
}

void Disk::submit(Request request) {
  if (before) before(false);
  for (size_t i = 0; i < request.blocks.size(); ++i)
    seen_.at(request.first + i) = request.blocks[i];
  unflushed_.push_back(std::move(request));
}

void Disk::flush() {
  if (before && !before(true)) return;
  for (const Request& request : unflushed_) {
    std::ranges::copy(request.blocks, &durable_[request.first]);
  }
  unflushed_.clear();
}

void Disk::put(uint64_t block, const Bytes& bytes) {
  seen_.at(block) = durable_.at(block) = bytes;
  for (Request& request : unflushed_) {
    if (block - request.first < request.blocks.size())
      request.blocks[block - request.first] = bytes;
  }
}

void Disk::cut(Cut how, Random& random) {
  before = nullptr;
  if (how == Cut::kKill) return;
  for (const Request& request : unflushed_) {
    const bool is_kept = (how == Cut::kRequests && random.percent(50)) ||
                         (how == Cut::kLastRequest && &request == &unflushed_.back()) ||
                         (how == Cut::kAllButFirstRequest && &request != &unflushed_.front());
    for (size_t i = 0; i < request.blocks.size(); ++i) {
      Bytes& block = durable_[request.first + i];
      if (is_kept) block = request.blocks[i];
      if (how == Cut::kSectors) block = mix_sectors(block, request.blocks[i], random);
      seen_[request.first + i] = block;
    }
  }
  unflushed_.clear();
}

std::set<uint64_t> Disk::sectors_at_stake(size_t most) const {
  std::set<uint64_t> sectors;
  for (const Request& request : unflushed_) {
    for (uint64_t i = 0; i < request.blocks.size() * DD_BLOCK_SECTORS; ++i) {
      const uint64_t block = request.first + i / DD_BLOCK_SECTORS;
      const size_t at = i % DD_BLOCK_SECTORS * DD_SECTOR_SIZE;
      if (memcmp(&bytes_of(seen_[block])[at], &bytes_of(durable_[block])[at], DD_SECTOR_SIZE) != 0)
        sectors.insert(request.first * DD_BLOCK_SECTORS + i);
      if (sectors.size() > most) return sectors;
    }
  }
  return sectors;
}

void Disk::cut_to_subset(uint64_t& subset) {
  before = nullptr;
  for (const uint64_t sector : sectors_at_stake(SIZE_MAX)) {
    const uint64_t number = sector / DD_BLOCK_SECTORS;
    const size_t at = sector % DD_BLOCK_SECTORS * DD_SECTOR_SIZE;
    Block block = bytes_of(durable_[number]);
    if ((subset & 1) != 0) memcpy(&block[at], &bytes_of(seen_[number])[at], DD_SECTOR_SIZE);
    durable_[number] = share(block);
    subset >>= 1;
  }
  seen_ = durable_;
  unflushed_.clear();
}

void Disk::save(const std::string& path) const {
  std::ofstream file(path, std::ios::binary);
  for (uint64_t block = 0; block < blocks(); ++block) {
    if (!seen_[block]) continue;
    file.seekp(static_cast<std::streamoff>(block * kBlockSize));
    file.write(reinterpret_cast<const char*>(seen_[block]->data()), kBlockSize);
  }
  file.close();
  std::filesystem::resize_file(path, blocks() * kBlockSize);
}

Findings explore(const Machine& start, const Search& search, uint64_t seed) {
  return Explorer(search, seed).run(start);
}

}  // namespace crash
