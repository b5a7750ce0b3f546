// SPDX-License-Identifier: GPL-2.0-or-later
#include "explore.hpp"

#include <fmt/format.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <unordered_set>

#include "base/error.hpp"
#include "offline/check.hpp"
#include "offline/map.hpp"
#include "offline/verify.hpp"
#include "states.hpp"

namespace crash {
namespace {

using dedup::Error;

Contents read_contents(const dedup::Volume& volume) {
  Contents contents;
  dedup::Block bytes;
  dedup::PackReader packs(volume.data());
  dedup::walk_extents(dedup::Metadata(volume), [&](const dedup::MapExtent& extent) {
    if (extent.state != dedup::MapExtent::State::kData)
      throw Error(fmt::format("block {} cannot be read", extent.first.value()));
    for (uint64_t i = 0; i < extent.length; i++) {
      if (extent.is_packed()) {
        bytes = packs.read(extent.physical.value() + i);
      } else {
        volume.data().read(extent.physical + i, bytes);
      }
      BlockValues& values = contents[extent.first.value() + i];
      for (size_t sector = 0; sector < kBlockSectors; sector++)
        values[sector] = identify_sector(&bytes[sector * kSectorSize]);
    }
  });
  return contents;
}

struct SoundState {
  dedup::CheckReport report;
  Visible found;
};

SoundState require_sound(Disks& disks, const History& history, Time cut) {
  const dedup::Volume volume(disks[kData], metadata_of(disks));
  SoundState state{dedup::check_volume(volume), {}};
  if (!state.report.damage.empty()) throw Error("check: " + state.report.damage.kept()[0].text);
  state.found = {volume.geometry(), read_contents(volume)};
  history.require_allowed(state.found, cut);
  if (dedup::verify_volume(volume).found_damage()) throw Error("verify finds damage");
  return state;
}

// Every subset of whole writes if the quota allows, and then random ones.
std::vector<Survivors> choose_states(const Timeline& timeline, uint64_t quota, Random& random) {
  std::vector<Survivors> chosen;
  std::unordered_set<std::vector<bool>> seen;
  const auto offer = [&](Survivors survivors) {
    if (seen.insert(survivors.sectors).second) chosen.push_back(std::move(survivors));
  };
  const size_t writes = timeline.unflushed().size();
  if (writes < 32 && uint64_t{1} << writes <= quota) {
    for (uint64_t mask = 0; mask < uint64_t{1} << writes; mask++)
      offer(timeline.whole_writes(mask));
  }
  for (uint64_t tries = 0; chosen.size() < quota && tries < 4 * quota; tries++)
    offer(timeline.draw(random));
  return chosen;
}

// The last moment at which the recount was seen to be still running.
Time recount_seen_until(const Job& job) {
  Time last = 0;
  for (const Outcome& outcome : job.recording.outcomes) {
    if (outcome.error == EINPROGRESS) last = std::max(last, outcome.issued);
  }
  return last;
}

void require_expected_results(const Job& job) {
  for (size_t i = 0; i < job.script.operations.size(); i++) {
    const Operation& operation = job.script.operations[i];
    const int error = job.recording.outcomes[i].error;
    if (error == 0 || (error == EINPROGRESS && operation.action == Action::kProbeRecount)) continue;
    const bool needs_space = !operation.contents.empty();
    if (error == ENOSPC && needs_space && job.scenario.may_run_out_of_space()) continue;
    throw dedup::SystemError(error, fmt::format("operation {}", i));
  }
}

uint64_t counter(const Job& job, const std::string& key) {
  const auto found = job.stats.find(key);
  if (found == job.stats.end()) throw Error("the guest reported no " + key);
  return std::stoull(found->second);
}

void require_many_groups(const Job& job) {
  std::unordered_set<uint64_t> groups;
  for (const DeviceWrite& write : job.recording.writes) {
    if (write.is_metadata() && write.page().kind == DD_KIND_COUNTS)
      groups.insert(write.page().index / dd_table_index(1, 0));
  }
  if (groups.size() < 2) throw Error("the workload stayed in one group");
  if (std::ranges::max(groups) < DD_DIRECTORY_GROUPS) throw Error("the directory never grew");
}

void require_new_space_used(const Job& job) {
  const dd_geometry first = job.first_sizes();
  for (const auto& [side, blocks] :
       {std::pair{kData, first.data_blocks}, std::pair{kMetadata, first.metadata_blocks}}) {
    bool used = blocks == 0;
    for (const DeviceWrite& write : job.recording.writes)
      used |= write.side == side && write.sector >= blocks * kBlockSectors;
    if (!used) throw Error(fmt::format("the {} device's new space was not used", kSideNames[side]));
  }
}

bool is_leaf(const DeviceWrite& write) {
  return write.is_metadata() && write.page().kind == DD_KIND_MAP && write.page().level == 0;
}

// A moment in the later part of the run that lies between a leaf's write and its flush.
Time pick_cut_in_commit(const Recording& recording, Random& random) {
  std::vector<Time> cuts;
  for (const DeviceWrite& write : recording.writes) {
    if (is_leaf(write) && write.durable != kNever) cuts.push_back(write.durable - 1);
  }
  if (cuts.empty()) throw Error("no leaf was ever committed");
  return cuts[random.between(cuts.size() / 4, cuts.size() - 1)];
}

// The same for a superblock or a label that has sizes other than the one before it.
Time pick_cut_in_growth(const Job& job, Random& random) {
  std::vector<Time> cuts;
  std::map<std::pair<Side, uint64_t>, dd_geometry> copies;
  for (const DeviceWrite& write : job.recording.writes) {
    if (!write.is_metadata() || write.page().kind != DD_KIND_SUPER) continue;
    dd_super super;
    std::memcpy(&super, write.bytes, sizeof(super));
    const dd_geometry sizes = dd_geometry_of(&super);
    dd_geometry& last =
        copies.try_emplace({write.side, write.sector}, job.first_sizes()).first->second;
    if (std::memcmp(&last, &sizes, sizeof(sizes)) != 0) cuts.push_back(write.durable - 1);
    last = sizes;
  }
  if (cuts.empty()) throw Error("no superblock has grown");
  return random.one_of(cuts);
}

Job restart(const Job& job, const std::string& name, bool cache_survives, uint64_t seed) {
  Random random(seed, name);
  Origin origin{&job, job.scenario.grows() ? pick_cut_in_growth(job, random)
                                           : pick_cut_in_commit(job.recording, random)};
  Timeline timeline(job.disks, job.recording);
  timeline.advance_to(origin.cut);
  const Survivors survivors = cache_survives ? timeline.all() : timeline.draw(random);
  Disks visible = timeline.state(survivors);
  origin.found = require_sound(visible, job.history, origin.cut).found;
  if (cache_survives) origin.cached = timeline.unflushed();
  const Disks medium = timeline.state(cache_survives ? timeline.none() : survivors);
  return {name,
          job.scenario,
          {medium[kData].flattened(), medium[kMetadata].flattened()},
          recovery_script(random, job.scenario, origin.found.sizes),
          std::move(origin)};
}

}  // namespace

Findings explore(const Job& job, uint64_t seed, uint64_t states) {
  Random random(seed, job.name + " states");
  Timeline timeline(job.disks, job.recording);
  const std::vector<Time>& cuts = job.recording.cuts;
  const Time recounting_until = recount_seen_until(job);
  Findings findings;
  for (size_t i = 0; i < cuts.size(); i++) {
    // Rounded at random, so that a small budget still reaches the whole recording.
    const uint64_t cuts_left = cuts.size() - i;
    const uint64_t quota = (states - findings.states + random.below(cuts_left)) / cuts_left;
    timeline.advance_to(cuts[i]);
    for (const Survivors& survivors : choose_states(timeline, quota, random)) {
      findings.states++;
      if (cuts[i] < recounting_until) findings.states_during_recount++;
      try {
        Disks disks = timeline.state(survivors);
        require_sound(disks, job.history, cuts[i]);
      } catch (const Error& error) {
        findings.bad_state = fmt::format(
            "cut after line {} of the trace, keeping {} ({} unflushed writes): {}",
            cuts[i] - kRestartTime, survivors.strategy, timeline.unflushed().size(), error.what());
        return findings;
      }
    }
  }
  return findings;
}

void judge_run(const Job& job) {
  require_expected_results(job);
  if (job.origin.job == nullptr) {
    for (const std::string& key : job.scenario.exercises) {
      if (counter(job, key) == 0) throw Error("the workload left " + key + " at 0");
    }
    if (job.scenario.shape == Shape::kManyGroups && job.scenario.power_cuts != 0)
      require_many_groups(job);
    if (job.scenario.grows()) require_new_space_used(job);
  }
  const Time end = job.recording.cuts.back();
  Timeline timeline(job.disks, job.recording);
  timeline.advance_to(end);
  Disks disks = timeline.state(timeline.none());
  SoundState state = require_sound(disks, job.history, end);
  // Closed groups have exact counts, or check would have said so: nothing has leaked.
  if (!state.report.clean || state.report.open_groups != 0)
    throw Error("the volume is not clean after an orderly stop");
  for (const auto& [block, values] : job.read_back) {
    if (values != state.found.contents[block])
      throw Error(fmt::format("the kernel read block {} differently than it is stored", block));
  }
  for (const auto& [key, checked] :
       {std::pair{"logical_blocks_mapped", state.report.logical_blocks_mapped},
        std::pair{"data_blocks_used", state.report.data_blocks_used},
        std::pair{"data_blocks_saved", state.report.data_blocks_saved},
        std::pair{"pack_blocks", state.report.pack_blocks},
        std::pair{"packed_blocks", state.report.packed_blocks},
        std::pair{"metadata_blocks_used", state.report.metadata_blocks_used}}) {
    if (counter(job, key) != checked)
      throw Error(fmt::format("{} is {}, but {} by check", key, counter(job, key), checked));
  }
}

std::vector<Job> restarts_of(const Job& job, uint64_t seed) {
  std::vector<Job> jobs;
  for (unsigned i = 0; i < job.scenario.power_cuts + job.scenario.kernel_deaths; i++) {
    const bool death = i >= job.scenario.power_cuts;
    const char* cause = death ? "kernel-death" : "power-cut";
    jobs.push_back(restart(job, fmt::format("{}-after-{}-{}", job.name, cause, i), death, seed));
  }
  return jobs;
}

}  // namespace crash
