// SPDX-License-Identifier: GPL-2.0-or-later
// Replays the writes of an FIU block trace one by one, with equal hashes as equal content.
#include <iostream>
#include <map>

#include "content.hpp"
#include "device.hpp"
#include "input/fiu.hpp"

namespace workload {
namespace {

struct Write {
  uint64_t sector;
  std::vector<Tag> tags;
};

std::vector<Write> read_writes(const std::string& path) {
  std::vector<Write> writes;
  dedup::input::read_fiu_trace(path, [&](const dedup::input::Record& record) {
    if (!record.write) return;
    std::vector<Tag>& tags = writes.emplace_back(Write{record.block * kSectorsPerBlock, {}}).tags;
    for (const Tag tag : record.contents) tags.insert(tags.end(), kSectorsPerBlock, tag);
  });
  if (writes.empty()) throw failure(path, " holds no writes");
  return writes;
}

void play(const std::vector<Write>& writes, const std::map<uint64_t, Tag>& outcome,
          const std::string& path) {
  const Buffer buffer(dedup::input::kLargestRecordBlocks * kBlock);
  Device device(path, true, 1);
  for (const Write& write : writes) {
    for (uint64_t i = 0; i < write.tags.size(); ++i)
      fill_sector(buffer.sector(i), write.tags[i], i);
    device.run({Op::kWrite, write.sector * kSector, write.tags.size() * kSector, buffer.sector(0)});
  }
  device.run({});
  for (const auto& [sector, tag] : outcome) {
    const uint64_t place = sector % kSectorsPerBlock;
    if (place == 0) device.run({Op::kRead, sector * kSector, kBlock, buffer.sector(0)});
    if (!sector_holds(buffer.sector(place), tag, place)) {
      throw failure(path, ": wrong data in sector ", sector);
    }
  }
}

}  // namespace

void replay_trace(const std::string& path, const std::string& device) {
  const std::vector<Write> writes = read_writes(path);
  std::map<uint64_t, Tag> outcome;
  for (const Write& write : writes) {
    for (uint64_t i = 0; i < write.tags.size(); ++i) outcome[write.sector + i] = write.tags[i];
  }
  if (!device.empty()) play(writes, outcome, device);
  std::vector<Tag> sectors;
  sectors.reserve(outcome.size());
  for (const auto& entry : outcome) sectors.push_back(entry.second);
  const Census census = take_census(sectors);
  std::cout << "writes=" << writes.size() << " mapped=" << census.mapped
            << " distinct=" << census.distinct << '\n';
}

}  // namespace workload
