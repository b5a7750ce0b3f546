// SPDX-License-Identifier: GPL-2.0-or-later
#include "cluster/round.hpp"

#include "cluster/listings.hpp"

namespace dedup::cluster {
namespace {

// Their chunks fill one transaction, if they lie in sequence.
constexpr size_t kBatchRegions = kTransactionChunks * kChunkBlocks / pass::kRegionBlocks;
// What is read around a sample is compared with the whole batch, so a larger one finds more with
// fewer reads. This takes about 25 MiB.
constexpr size_t kSampledBatchRegions = 128;

class RegionSweep {
 public:
  RegionSweep(Member& member, const std::filesystem::path& directory,
              const pass::IndexMemory& memory, pass::Mode mode, pass::Supervisor& supervisor,
              Exchanged& total)
      : member_(member),
        directory_(directory),
        memory_(memory),
        supervisor_(supervisor),
        total_(total),
        regions_(directory, true),
        end_(member.volume.regions()),
        now_{member.volume.thresholds(), supervisor.now(), mode == pass::Mode::kAll} {}

  void run(const View& view) {
    const pass::FingerprintKey key = current_key(member_);
    kind_ = current_catalog(member_);
    const auto open_catalog = [&]() -> Catalog& {
      return catalog_ ? *catalog_ : catalog_.emplace(directory_, memory_, member_, view.era(), key);
    };
    if (!Catalog::is_of(directory_, view.era(), key)) {
      mark_all_due();
      open_catalog();
    }
    if (Catalog::owes_import(directory_, view)) {
      open_catalog().import(view, [&] { supervisor_.step(pass::Activity::kIdle, 0, 0); });
    }
    regions_.for_each(
        end_, [&](uint64_t, const pass::Region& region) { due_ += is_ready(region) ? 1 : 0; });
    if (due_ == 0) return;
    open_catalog();
    const size_t most = kind_ == CatalogKind::kSampled ? kSampledBatchRegions : kBatchRegions;
    std::vector<ShownRegion> batch;
    regions_.for_each(end_, [&](uint64_t number, const pass::Region& region) {
      if (!is_ready(region)) return;
      batch.push_back({number, pass::sharing_for(region, now_) == pass::Sharing::kRuns});
      if (batch.size() == most) show(std::exchange(batch, {}));
    });
    if (!batch.empty()) show(batch);
  }

 private:
  // A new era has no listings, and a new key drops them.
  void mark_all_due() {
    regions_.for_each(end_, [&](uint64_t number, pass::Region region) {
      region.exchange = pass::Exchange::kDue;
      regions_.put(number, region);
    });
    regions_.set_stamps(regions_.stamps());
  }

  // What the pass will look at again is not settled. What it has moved stays where it is.
  bool is_ready(const pass::Region& region) const {
    const pass::Sharing sharing = pass::sharing_for(region, now_);
    if (region.exchange == pass::Exchange::kDone || region.known == 0 || region.changed != 0 ||
        region.resting != 0 || sharing == pass::Sharing::kNothing) {
      return false;
    }
    return sharing == pass::Sharing::kBlocks ||
           (region.exchange == pass::Exchange::kDue && !pass::was_moved_lately(region, now_.now));
  }

  void show(std::vector<ShownRegion> batch) {
    uint64_t counted = total_.searched;
    const auto breathe = [&] {
      supervisor_.count_read(total_.searched - counted);
      counted = total_.searched;
      supervisor_.step(pass::Activity::kSharing, done_, due_);
    };
    breathe();
    // Whatever was written since the pass looked is left to the next one.
    pass::collect_heat(member_.volume, regions_, now_.now = supervisor_.now());
    done_ += batch.size();
    std::erase_if(batch,
                  [&](const ShownRegion& shown) { return !is_ready(regions_.get(shown.number)); });
    if (batch.empty() || !catalog_) return;
    exchange(member_, *catalog_, kind_, batch, breathe, total_);
    for (const ShownRegion& shown : batch) {
      if (shown.busy) continue;
      pass::Region region = regions_.get(shown.number);
      region.exchange = shown.declined ? pass::Exchange::kRunsOnly : pass::Exchange::kDone;
      regions_.put(shown.number, region);
    }
  }

  Member& member_;
  const std::filesystem::path& directory_;
  const pass::IndexMemory& memory_;
  pass::Supervisor& supervisor_;
  Exchanged& total_;
  pass::RegionTable regions_;
  uint64_t end_;
  pass::Circumstances now_;
  CatalogKind kind_ = CatalogKind::kExact;
  std::optional<Catalog> catalog_;
  uint64_t due_ = 0;
  uint64_t done_ = 0;
};

void sweep(Member& member, const View& view, const std::filesystem::path& directory,
           const pass::IndexMemory& memory, pass::Mode mode, pass::Supervisor& supervisor,
           Exchanged& total) {
  const auto run = [&] {
    RegionSweep(member, directory, memory, mode, supervisor, total).run(view);
  };
  try {
    run();
  } catch (const pass::IndexDamaged& error) {
    supervisor.note(member.volume.name() + ": Rebuilding the cluster's catalog: " + error.what());
    Catalog::erase(directory);
    run();
  }
}

// An era that ends in the middle of the work is no reason to wait for the next pass to register.
RoundReport unless_frozen(const std::function<void(RoundReport&)>& work) {
  RoundReport report;
  for (int attempt = 0; attempt < 2; ++attempt) {
    try {
      report.frozen.reset();
      work(report);
      break;
    } catch (const Frozen& frozen) {
      report.frozen = frozen.what();
    }
  }
  return report;
}

Supplied tend_now(Member& member) {
  Turn turn(member);
  return tend(turn, wanted_room(member.volume));
}

}  // namespace

RoundReport run_supply(Member& member) {
  return unless_frozen([&](RoundReport& report) { report.groups += tend_now(member); });
}

RoundReport run_round(Member& member, Collector& collector, const std::filesystem::path& directory,
                      const pass::IndexMemory& memory, pass::Mode mode,
                      pass::Supervisor& supervisor) {
  return unless_frozen([&](RoundReport& report) {
    const View view = Turn(member).view();
    const TidyMark mark(directory, member, view.era());
    if (mark.runs() && mode != pass::Mode::kAll) collector.resume(mark.runs().value_or(0));
    const bool ends_tidy = mark.runs() || collector.will_compare_all();
    std::exception_ptr failure;
    try {
      if (view.slots[member.slot].state == DD_SLOT_ACTIVE)
        sweep(member, view, directory, memory, mode, supervisor, report.exchanged);
    } catch (const LedgerFull& error) {
      report.ledger_full = error.what();
    } catch (const pass::Interrupted&) {
      throw;
    } catch (const EtcdError&) {
      throw;
    } catch (const Error&) {
      // Collecting needs no state folder, and space that it does not free is lost to all members.
      failure = std::current_exception();
    }
    report.collected = collector.run(member, supervisor);
    if (mode != pass::Mode::kRoutine) report.groups += tend_now(member);
    if (failure) std::rethrow_exception(failure);
    if (ends_tidy && !report.ledger_full) mark.leave(collector.runs());
  });
}

}  // namespace dedup::cluster
