// SPDX-License-Identifier: GPL-2.0-or-later
#include "offline/judge.hpp"

#include "offline/fingerprint.hpp"

namespace dedup {

Verdict BlockJudge::compare(PhysicalBlock block, const Block& bytes) {
  const Fingerprints& page = fingerprints_around(block);
  const uint64_t expected = page.values[block.value() % DD_FINGERPRINT_SLOTS];
  if (expected != 0 && (!page.is_stale || older_ != Older::kData)) {
    if (matches(block, bytes, expected)) return Verdict::kMatches;
    if (!page.is_stale) return Verdict::kDiffers;
  }
  return page.is_stale ? Verdict::kStale : Verdict::kUnknown;
}

Verdict BlockJudge::judge(PhysicalBlock block, const Block* bytes) {
  if (bytes == nullptr) return Verdict::kUnreadable;
  const Verdict verdict = compare(block, *bytes);
  if (verdict == Verdict::kMatches || verdict == Verdict::kDiffers) return verdict;
  const dd_flaw flaw = record_.at(block);
  if (flaw == DD_FLAW_NONE) return verdict;
  // Having become readable proves nothing: a rescued copy has zeros there.
  return flaw == DD_FLAW_DIFFERS ? Verdict::kDiffers : Verdict::kUnreadable;
}

Verdict BlockJudge::judge(const PackReader& pack) {
  if (!pack.is_readable()) return Verdict::kUnreadable;
  if (pack.fault() != nullptr) return Verdict::kDiffers;
  const unsigned length = dd_pack_length(pack.pack());
  Verdict verdict = Verdict::kMatches;
  for (unsigned i = 0; i < length; ++i) {
    const PhysicalBlock block(dd_pack_head(pack.pack()) + i);
    const unsigned place = dd_pack_anchor(pack.places(), length, i);
    const Verdict anchor = compare(block, *pack.content(place));
    if (anchor == Verdict::kDiffers) {
      // A rehash that could not read the pack has left the anchors in the header's hash.
      const auto& stored = fingerprints_around(block).values;
      if (stored[block.value() % DD_FINGERPRINT_SLOTS] != pack.fingerprint(place)) return anchor;
    } else if (anchor != Verdict::kMatches && older_ != Older::kNeither) {
      verdict = anchor;
    }
  }
  return verdict;
}

bool BlockJudge::has_valid_fingerprint(PhysicalBlock block) {
  const Fingerprints& page = fingerprints_around(block);
  // One that is known to differ has kept its fingerprint, even in a stale page.
  return page.values[block.value() % DD_FINGERPRINT_SLOTS] != 0 &&
         (!page.is_stale || record_.at(block) == DD_FLAW_DIFFERS);
}

void BlockJudge::judge_group(const BlockDevice& data, uint64_t group, const GroupTally& tally,
                             const std::function<void(const Judgement&)>& visit) {
  if (tally.bytes() == 0) return;
  pages_.clear();
  const auto judge_plain = [&](unsigned first, unsigned end) {
    for_each_run(
        first, end, [&](unsigned slot) { return tally.references(slot) != 0; },
        [&](unsigned slot, unsigned length) {
          read_run(data, PhysicalBlock(dd_block_at(metadata_.geometry(), group, slot)), length,
                   [&](PhysicalBlock block, const Block* bytes) {
                     visit({block.value(), judge(block, bytes)});
                   });
        });
  };
  PackReader reader(data);
  unsigned done = 0;
  for (const PackUse& use : tally.packs()) {
    judge_plain(done, use.slot);
    done = use.slot;
    reader.load(use.pack);
    Judgement judgement{use.pack, judge(reader)};
    if (reader.fault() == nullptr && use.last_place >= reader.places()) {
      judgement.places = reader.places();
    }
    visit(judgement);
  }
  judge_plain(done, DD_GROUP_BLOCKS);
}

bool BlockJudge::matches(PhysicalBlock block, const Block& bytes, uint64_t stored) const {
  if (matcher_) return matcher_(block, bytes, stored);
  const dd_super& super = metadata_.super();
  return matches_fingerprint(super.hash, bytes, stored) ||
         (is_being_rehashed(super) && matches_fingerprint(DD_HASH_XXHASH64, bytes, stored));
}

const BlockJudge::Fingerprints& BlockJudge::fingerprints_around(PhysicalBlock block) {
  // 16 MiB, for 8 GiB of data: an export follows the map, which jumps about.
  constexpr size_t kMostPages = 4096;
  const uint64_t index = block.value() / DD_FINGERPRINT_SLOTS;
  if (const auto found = pages_.find(index); found != pages_.end()) return found->second;
  if (pages_.size() == kMostPages) pages_.erase(pages_.begin());

  const uint64_t number = index / DD_FINGERPRINT_PAGES;
  const unsigned page = index % DD_FINGERPRINT_PAGES;
  const Group group = directory_.group(number);
  Fingerprints& fingerprints = pages_[index];
  fingerprints.is_stale = group.is_stale(page);
  if (!group.has_fingerprint_page(page)) return fingerprints;
  const Page stored = metadata_.read_table(fingerprints_id(number, page));
  if (!stored.is_sound() && !fingerprints.is_stale) ++damaged_pages_;
  for (unsigned slot = 0; slot < DD_FINGERPRINT_SLOTS; ++slot) {
    const unsigned sector = slot / (DD_FINGERPRINT_SLOTS / DD_BLOCK_SECTORS);
    if ((stored.bad_sectors >> sector & 1) != 0) continue;
    fingerprints.values[slot] = dd_fingerprint_get(stored.bytes.data(), slot);
  }
  return fingerprints;
}

}  // namespace dedup
