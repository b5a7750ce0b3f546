// SPDX-License-Identifier: GPL-2.0-or-later
#include "job.hpp"

#include <fmt/format.h>

#include <filesystem>
#include <fstream>
#include <set>

#include "base/error.hpp"
#include "disk/formatter.hpp"

namespace crash {
namespace {

constexpr uint64_t kLogBytes = uint64_t{4} << 30;
// Stretches a recount, so that writes and crashes fall into it.
constexpr unsigned kRecoveryReadDelayMs = 4;

void create_sparse(const std::string& path, uint64_t bytes) {
  std::ofstream(path).close();
  std::filesystem::resize_file(path, bytes);
}

Disks blank_disks(const dd_geometry& sizes) {
  return {Image("data", sizes.data_blocks), Image("metadata", sizes.metadata_blocks)};
}

// Every block that this job or its ancestor writes, unless the crash undid the growth for it.
std::vector<uint64_t> touched_blocks(const Job& job) {
  std::set<uint64_t> blocks;
  for (const Job* each = &job; each != nullptr; each = each->origin.job) {
    for (const Operation& operation : each->script.operations) {
      for (uint64_t i = 0; operation.changes_data() && i < operation.count; i++)
        blocks.insert((operation.sector + i) / kBlockSectors);
    }
  }
  if (job.origin.job == nullptr) return {blocks.begin(), blocks.end()};
  return {blocks.begin(), blocks.lower_bound(job.first_sizes().logical_blocks)};
}

}  // namespace

Job new_volume_job(const Scenario& scenario, uint64_t seed) {
  Random random(seed, scenario.name);
  const dd_geometry sizes = scenario.formatted_sizes();
  Disks disks = blank_disks(sizes);
  dd_header header =
      dedup::plan_volume(disks[kData], metadata_of(disks),
                         {.logical_blocks = sizes.logical_blocks, .hash = scenario.hash});
  disks = blank_disks(scenario.largest_sizes());
  // The same seed must give the same volume, for a replay.
  for (auto& byte : header.super.uuid) byte = random.below(256);
  header.super.data_group_hint = __cpu_to_le64(scenario.first_group());
  header.super.tree_group_hint = header.super.data_group_hint;
  dedup::write_volume(disks[kData], metadata_of(disks), header);
  Script script = scenario.script(random);
  for (Operation& operation : script.operations) {
    if (!scenario.split) operation.sizes.metadata_blocks = 0;
  }
  return {scenario.name, scenario, std::move(disks), std::move(script)};
}

void Batch::prepare() const {
  std::filesystem::create_directories(folder_);
  for (const Side side : {kData, kMetadata}) {
    const std::string stem = folder_ + "/" + kSideNames[side];
    create_sparse(stem + ".log", kLogBytes);
    create_sparse(stem + ".img", (jobs_.size() + 1) * kSlotBlocks * dedup::kBlockSize);
    dedup::FileDevice disk(stem + ".img", dedup::Access::kWrite);
    for (size_t slot = 0; slot < jobs_.size(); slot++) {
      Image image = jobs_[slot].disks[side].overlay();
      for (const DeviceWrite& write : jobs_[slot].origin.cached) {
        if (write.side == side) image.put_sectors(write.sector, write.count, write.bytes);
      }
      image.store(disk, dedup::PhysicalBlock(slot * kSlotBlocks));
    }
  }
  std::ofstream list(folder_ + "/jobs");
  for (size_t slot = 0; slot < jobs_.size(); slot++) {
    const Job& job = jobs_[slot];
    const Scenario& scenario = job.scenario;
    Script script = job.script;
    script.read_back = touched_blocks(job);
    save_script(script, folder_ + "/" + job.name + ".script");
    list << fmt::format(
        "{} {} {} {} {} {} {} {} {} {}\n", job.name,
        scenario.mutant.empty() ? "-" : scenario.mutant, slot * kSlotBlocks * kBlockSectors,
        job.disks[kData].blocks() * kBlockSectors, job.disks[kMetadata].blocks() * kBlockSectors,
        job.first_sizes().logical_blocks * kBlockSectors,
        job.origin.job != nullptr ? kRecoveryReadDelayMs : 0, scenario.write_delay_ms,
        scenario.flush_delay_ms, scenario.settings);
  }
}

void Batch::collect() {
  logs_ = std::make_unique<std::array<WriteLog, 2>>(
      std::array{WriteLog(folder_ + "/data.log"), WriteLog(folder_ + "/meta.log")});
  for (size_t slot = 0; slot < jobs_.size(); slot++) {
    try {
      collect_job(jobs_[slot], slot);
    } catch (const dedup::Error& error) {
      jobs_[slot].fault = error.what();
    }
  }
}

void Batch::collect_job(Job& job, uint64_t slot) {
  const std::string stem = folder_ + "/" + job.name;
  const uint64_t slot_sectors = kSlotBlocks * kBlockSectors;
  const Origin& origin = job.origin;
  job.recording = load_recording(stem + ".trace", {*logs_, slot * slot_sectors, slot_sectors},
                                 origin.cached, job.script.operations.size());
  if (origin.job != nullptr) {
    const Time safe = origin.cached.empty() ? kRestartTime : job.recording.started;
    job.history = origin.job->history.after_crash(origin.cut, origin.found, safe);
  } else {
    job.history = History(job.first_sizes());
  }
  job.history.add(
      job.script, job.recording,
      {.is_strong = job.scenario.is_strong(), .may_be_full = job.scenario.may_run_out_of_space()});

  std::ifstream stats(stem + ".stats");
  for (std::string key; stats >> key;) stats >> job.stats[key];
  std::ifstream values(stem + ".read", std::ios::binary);
  for (const uint64_t block : touched_blocks(job))
    values.read(reinterpret_cast<char*>(job.read_back[block].data()), sizeof(BlockValues));
  if (!values) throw dedup::Error("the guest did not read the volume back");
}

}  // namespace crash
