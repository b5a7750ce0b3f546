// SPDX-License-Identifier: GPL-2.0-or-later
// crash-disks: judges what power cuts could leave of a pool while dedupctl changes its disks.
//
// The log of dm-log-writes lists a write once a flush has covered it, and a FUA write once it has
// ended. So just before a flush ends, the disk has all up to the last flush, the FUA writes since,
// and any of the other sectors. A mark follows each command. It names a folder with a copy of every
// disk and snapshot, and until the next mark the pool must show either those or the next ones.
#include <fmt/format.h>
#include <xxhash.h>

#include <algorithm>
#include <filesystem>
#include <fstream>
#include <random>
#include <set>

#include "base/error.hpp"
#include "image.hpp"
#include "manage/stopped.hpp"
#include "offline/map.hpp"

namespace crash {
namespace {

namespace fs = std::filesystem;
using namespace dedup;

constexpr const char* kUsage = "Usage: crash-disks FOLDER explore|ignore-flushes|restarted SEED";
constexpr uint64_t kPoolBlocks = 16384;
constexpr int kStatesPerFlush = 8;

enum LogFlag : uint64_t { kLogFlush = 1, kLogFua = 2, kLogDiscard = 4, kLogMark = 8 };

struct Logged {
  uint64_t sector, count, flags;
  std::vector<std::byte> bytes{};

  void apply(Image& image, uint64_t first, uint64_t sectors) const {
    image.put_sectors(sector + first, sectors,
                      bytes.empty() ? nullptr : &bytes[first * DD_SECTOR_SIZE]);
  }
};

std::vector<Logged> read_log(const fs::path& path) {
  std::ifstream file(path, std::ios::binary);
  std::array<uint64_t, DD_SECTOR_SIZE / sizeof(uint64_t)> words{};
  const auto read_sector = [&] {
    if (!file.read(reinterpret_cast<char*>(words.data()), sizeof(words)))
      throw Error(path.string() + " ends early");
  };
  read_sector();
  std::vector<Logged> log(words[2]);
  for (Logged& entry : log) {
    read_sector();
    entry = {words[0], words[1], words[2]};
    if ((entry.flags & kLogDiscard) == 0) entry.bytes.resize(entry.count * DD_SECTOR_SIZE);
    file.read(reinterpret_cast<char*>(entry.bytes.data()), std::ssize(entry.bytes));
  }
  return log;
}

// With a metadata device, each half of the logged one is a device.
class Half final : public BlockDevice {
 public:
  Half(const Image& whole, Side side) : whole_(whole), side_(side) {}

  std::string name() const override { return kSideNames.at(side_); }
  uint64_t blocks() const override { return kPoolBlocks / 2; }
  void read(PhysicalBlock first, std::span<std::byte> buffer) const override {
    whole_.read(first + side_ * blocks(), buffer);
  }
  void write(PhysicalBlock, std::span<const std::byte>) override { flush(); }
  void flush() override { throw std::logic_error("A state is only read"); }

 private:
  const Image& whole_;
  Side side_;
};

struct StoppedPool {
  StoppedPool(Image& state, const fs::path& folder)
      : data(state, kData),
        metadata(state, kMetadata),
        volume(fs::exists(folder / "two-devices") ? Volume(data, &metadata)
                                                  : Volume(state, nullptr)) {}

  Half data;
  Half metadata;
  Volume volume;
};

// For each disk and snapshot, its size and a sum over its blocks that are not zeros.
using View = std::map<std::string, std::pair<uint64_t, uint64_t>>;

uint64_t term_of(uint64_t place, const Block& bytes) {
  static constexpr Block kZeros{};
  return memcmp(&bytes, &kZeros, kBlockSize) == 0 ? 0 : XXH64(&bytes, kBlockSize, place);
}

std::vector<View> read_views(const fs::path& folder) {
  std::vector<View> views;
  while (fs::exists(folder / std::to_string(views.size()))) {
    View view;
    for (const auto& entry : fs::directory_iterator(folder / std::to_string(views.size()))) {
      auto& [blocks, sum] = view[entry.path().filename()];
      std::ifstream file(entry.path(), std::ios::binary);
      for (Block bytes; file.read(reinterpret_cast<char*>(&bytes), kBlockSize);)
        sum += term_of(blocks++, bytes);
    }
    views.push_back(view);
  }
  return views;
}

// Throws unless it is sound, and all its data is on record.
View examine(const Volume& volume, const pool::Table& table) {
  if (const DamageList damage = check_volume(volume).damage; !damage.empty())
    throw Error(damage.text());
  for (const std::string& fault : pool::disk_faults(volume)) throw Error(fault);
  View view;
  VolumeReader reader(volume);
  for (const auto& [id, record] : table.records()) {
    if (!record.is_ready()) continue;
    auto& [blocks, sum] = view[table.name_of(record)];
    for (Block bytes; blocks < record.area.blocks; ++blocks) {
      if (reader.entry(LogicalBlock(record.area.first + blocks)) == 0) continue;
      reader.read(LogicalBlock(record.area.first + blocks), bytes);
      sum += term_of(blocks, bytes);
    }
  }
  return view;
}

bool is_untidy(const pool::Table& table) {
  return table.needs_mending() || std::ranges::any_of(table.records(), [](const auto& entry) {
           return entry.second.has_leftovers();
         });
}

class Explorer {
 public:
  Explorer(fs::path folder, uint64_t seed, bool ignores_flushes)
      : folder_(std::move(folder)), random_(seed), ignores_flushes_(ignores_flushes) {}

  void run() {
    const std::vector<Logged> log = read_log(folder_ / "log.img");
    for (const Logged& entry : log) {
      if ((entry.flags & kLogMark) != 0) {
        end_command();
      } else if ((entry.flags & kLogFua) != 0 && entry.count != 0) {
        entry.apply(durable_, 0, entry.count);
      } else if (entry.count != 0) {
        unflushed_.push_back(&entry);
      }
      if ((entry.flags & kLogFlush) != 0 && !ignores_flushes_) flush();
    }
    if (marks_ < views_.size()) throw Error("The log lacks marks");
    fmt::print("{} crash states in {} commands, of which {} are to be restarted\n", states_,
               views_.size() - 1, saved_.size());
  }

 private:
  void flush() {
    const bool is_judged = marks_ != 0 && marks_ < views_.size() && !unflushed_.empty();
    for (int i = 0; is_judged && i < kStatesPerFlush; ++i) judge(draw(i), marks_ - 1, marks_);
    for (const Logged* entry : std::exchange(unflushed_, {}))
      entry->apply(durable_, 0, entry->count);
  }

  // What a command has acknowledged must be there without another flush.
  void end_command() {
    if (ignores_flushes_) flush();
    if (marks_ < views_.size()) judge(durable_.overlay(), marks_, marks_);
    ++marks_;
  }

  // All of the unflushed writes, then whole ones and single sectors by turns.
  Image draw(int round) {
    Image state = durable_.overlay();
    for (const Logged* entry : unflushed_) {
      const uint64_t step = round % 2 == 0 || entry->bytes.empty() ? entry->count : 1;
      for (uint64_t at = 0; at < entry->count; at += step) {
        if (round == 0 || random_() % 2 == 0) entry->apply(state, at, step);
      }
    }
    return state;
  }

  void judge(Image state, size_t before, size_t after) try {
    ++states_;
    const StoppedPool stopped(state, folder_);
    const Volume& volume = stopped.volume;
    const pool::Table table = pool::read_stopped_table(volume);
    const View view = examine(volume, table);
    if (view != views_[before] && view != views_[after])
      throw Error("the disks are as neither before nor after it");
    if (!is_untidy(table) || !saved_.insert(table.next_id()).second) return;
    FileDevice disk(folder_ / "states.img", Access::kWrite);
    state.store(disk, PhysicalBlock((saved_.size() - 1) * kPoolBlocks));
    std::ofstream(folder_ / "states", std::ios::app)
        << (view == views_[after] ? after : before) << '\n';
  } catch (const Error& error) {
    throw Error(fmt::format("A bad state in command {}: {}", after, error.what()));
  }

  fs::path folder_;
  std::mt19937_64 random_;
  bool ignores_flushes_;
  std::vector<View> views_ = read_views(folder_ / "views");
  Image durable_{"pool", kPoolBlocks};
  std::vector<const Logged*> unflushed_;
  size_t marks_ = 0;
  uint64_t states_ = 0;
  std::set<uint64_t> saved_;  // one state for each step of the table
};

void judge_restarts(const fs::path& folder) {
  const std::vector<View> views = read_views(folder / "views");
  const FileDevice disk(folder / "states.img", Access::kRead);
  std::ifstream expected(folder / "states");
  std::vector<Block> bytes(kPoolBlocks);
  uint64_t count = 0;
  for (size_t view = 0; expected >> view; ++count) {
    Image state(fmt::format("state {}", count), kPoolBlocks);
    disk.read(PhysicalBlock(count * kPoolBlocks), std::as_writable_bytes(std::span(bytes)));
    state.write(PhysicalBlock(0), std::as_bytes(std::span(bytes)));
    const StoppedPool stopped(state, folder);
    const Volume& volume = stopped.volume;
    const pool::Table table = pool::read_stopped_table(volume);
    if (!is_clean(volume.header().super) || is_untidy(table))
      throw Error(state.name() + ": The start has not cleared up");
    if (examine(volume, table) != views.at(view))
      throw Error(state.name() + ": The start has changed the disks");
  }
  if (count == 0) throw Error("No state was restarted");
  fmt::print("{} restarted states have the same disks, and nothing else\n", count);
}

}  // namespace
}  // namespace crash

int main(int argc, char** argv) try {
  const std::string mode = argc == 4 ? argv[2] : "";
  if (mode == "restarted") {
    crash::judge_restarts(argv[1]);
  } else if (mode == "explore" || mode == "ignore-flushes") {
    crash::Explorer(argv[1], std::stoull(argv[3]), mode != "explore").run();
  } else {
    throw dedup::Error(crash::kUsage);
  }
} catch (const std::exception& error) {
  fmt::print(stderr, "{}\n", error.what());
  return 1;
}
