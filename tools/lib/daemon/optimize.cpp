// SPDX-License-Identifier: GPL-2.0-or-later
#include "daemon/optimize.hpp"

#include <fmt/format.h>

#include <nlohmann/json.hpp>

#include "base/text.hpp"
#include "cluster/attachment.hpp"
#include "cluster/round.hpp"
#include "daemon/foreground.hpp"
#include "live/running.hpp"
#include "pass/index.hpp"
#include "pass/status.hpp"

namespace dedup::pass {
namespace {

// A member's part of the work. The pass over its own volume goes on whatever becomes of this.
class ClusterWork {
 public:
  ClusterWork(const Primitives& volume, Supervisor& supervisor) : supervisor_(supervisor) {
    guard([&] {
      cluster::Member& member = attachment_.emplace(volume).member();
      state_ = member.state();
      if (state_ == DD_SLOT_VACANT)
        throw Error(volume.name() + ": It is no longer a member of the cluster");
      report_ = cluster::run_supply(member);
    });
  }

  void finish(const std::filesystem::path& directory, const IndexMemory& memory, Mode mode) {
    guard([&] {
      if (!attachment_) return;
      cluster::Collector collector;
      cluster::Supplied groups = report_.groups;
      report_ = cluster::run_round(attachment_->member(), collector, directory, memory, mode,
                                   supervisor_);
      groups += report_.groups;
      report_.groups = groups;
    });
    if (report_.frozen) supervisor_.note(*report_.frozen);
    if (report_.ledger_full) supervisor_.note(*report_.ledger_full);
    if (report_.groups.exhausted) supervisor_.note("The shared device has no free group left");
    // A member that has left needs the cluster for nothing.
    if (failure_ && (state_ == DD_SLOT_LEFT || state_ == DD_SLOT_VACANT)) {
      supervisor_.note(*failure_);
    } else if (failure_) {
      throw Error(*failure_ + ". Only the volume's own duplicates are sure to have been shared");
    }
  }

  const cluster::RoundReport& report() const { return report_; }
  cluster::Traffic traffic() {
    return attachment_ ? attachment_->member().etcd.traffic() : cluster::Traffic();
  }

 private:
  void guard(const std::function<void()>& work) {
    try {
      if (!failure_) work();
    } catch (const Interrupted&) {
      throw;
    } catch (const Error& error) {
      failure_ = error.what();
    }
  }

  Supervisor& supervisor_;
  std::optional<cluster::Attachment> attachment_;
  dd_slot_state state_ = DD_SLOT_ACTIVE;
  cluster::RoundReport report_;
  std::optional<std::string> failure_;
};

void print_round(const cluster::RoundReport& round) {
  print_row(
      "Cluster",
      fmt::format("linked {}, offered {}, released {}, unpinned {}",
                  blocks_text(round.exchanged.linked), blocks_text(round.exchanged.offered),
                  blocks_text(round.collected.released), blocks_text(round.collected.unpinned)));
  print_row("", fmt::format("groups: {} granted, {} returned", round.groups.granted,
                            round.groups.returned));
}

Json round_json(const cluster::RoundReport& round, const cluster::Traffic& traffic) {
  return {
      {"frozen", round.frozen.has_value()},          {"linked_blocks", round.exchanged.linked},
      {"offered_blocks", round.exchanged.offered},   {"released_blocks", round.collected.released},
      {"unpinned_blocks", round.collected.unpinned}, {"granted_groups", round.groups.granted},
      {"returned_groups", round.groups.returned},    {"out_of_groups", round.groups.exhausted},
      {"etcd_requests", traffic.requests},           {"etcd_bytes", traffic.bytes},
      {"searched_blocks", round.exchanged.searched}};
}

void print_packs(const OptimizeRequest& request, const PassReport& report) {
  const PackReport& packs = report.packs;
  if (report.compression || packs.packed + packs.repacked != 0) {
    std::string text = fmt::format("{} into {}", blocks_text(packs.packed + packs.repacked),
                                   blocks_text(packs.pack_blocks));
    if (packs.repacked != 0)
      text += fmt::format("; {} of it came from older packs", blocks_text(packs.repacked));
    if (packs.incompressible != 0)
      text += fmt::format("; {} did not compress", blocks_text(packs.incompressible));
    print_row("Packed", text + (packs.no_room ? "; there was no room for more" : ""));
  }
  if (request.unpack || packs.unpacked != 0) {
    print_row("Unpacked", blocks_text(packs.unpacked) +
                              (request.unpack ? "; the volume has no packs now" : ""));
  }
}

void print_text(const OptimizeRequest& request, const std::string& name, const PassReport& report) {
  print_row("Examined",
            blocks_text(report.examined_blocks) +
                (report.parts > 1
                     ? fmt::format(", in {} parts: see index_space in dedupd.conf", report.parts)
                     : ""));
  print_row("Shared",
            blocks_text(report.shared_blocks) +
                (report.low_space && !request.all ? ", whatever its rank: space is low" : ""));
  if (report.moved_blocks != 0 || report.no_room_to_move) {
    print_row("Defragmented",
              blocks_text(report.moved_blocks) +
                  (report.no_room_to_move ? "; its budget or the free space ended that" : ""));
  }
  print_packs(request, report);
  print_row("Stored in", fmt::format("{}, {} before", blocks_text(report.used_after),
                                     blocks_text(report.used_before)));
  if (request.unpack) return;
  const char* label = "Left alone";
  for (const std::string& phrase : backlog_phrases(report.left))
    print_row(std::exchange(label, ""), phrase);
  if (!report.left.empty() && !request.all) {
    print_row("", fmt::format("dedupctl optimize {} --all shares that too", name));
  }
  if (report.spared_regions != 0 && !request.all) {
    print_row("Not packed", fmt::format("up to {} that is hot or not settled: --all packs that too",
                                        blocks_text(report.spared_regions * kRegionBlocks)));
  }
}

}  // namespace

void optimize(const OptimizeRequest& request, const Config& config) {
  const Primitives volume(RunningVolume::open(request.name).name());
  PassReport report;
  std::optional<cluster::RoundReport> round;
  cluster::Traffic traffic;
  {
    Foreground foreground(volume);
    erase_plain_indexes(state_root(),
                        [&](const std::string& message) { foreground.note(message); });
    const std::filesystem::path directory = foreground.take_volume();
    const IndexMemory memory(config.memory);
    const Mode mode = request.unpack ? Mode::kUnpack : request.all ? Mode::kAll : Mode::kAsked;
    std::optional<ClusterWork> work;
    if (volume.is_member() && !request.unpack) work.emplace(volume, foreground);
    report = run_pass(volume, directory, memory, config, mode, foreground);
    if (work) {
      work->finish(directory, memory, mode);
      round = work->report();
      traffic = work->traffic();
      report.used_after = volume.statistics().number(DD_STAT_DATA_USED);
    }
  }
  if (!request.json) {
    print_text(request, volume.name(), report);
    if (round) print_round(*round);
    return;
  }
  Json object{{"name", volume.name()},
              {"examined_blocks", report.examined_blocks},
              {"shared_blocks", report.shared_blocks},
              {"moved_blocks", report.moved_blocks},
              {"packed_blocks", report.packs.packed},
              {"repacked_blocks", report.packs.repacked},
              {"new_pack_blocks", report.packs.pack_blocks},
              {"incompressible_blocks", report.packs.incompressible},
              {"unpacked_blocks", report.packs.unpacked},
              {"no_room_to_pack", report.packs.no_room},
              {"regions_not_packed", report.spared_regions},
              {"data_blocks_used_before", report.used_before},
              {"data_blocks_used", report.used_after},
              {"index_parts", report.parts},
              {"low_space", report.low_space},
              {"no_room_to_move", report.no_room_to_move},
              {"backlog", backlog_json(report.left)}};
  if (round) object["cluster"] = round_json(*round, traffic);
  print_json(object);
}

}  // namespace dedup::pass
