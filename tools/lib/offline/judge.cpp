// SPDX-License-Identifier: GPL-2.0-or-later
#include "offline/judge.hpp"

#include "offline/fingerprint.hpp"

namespace dedup {

Verdict BlockJudge::judge(PhysicalBlock block, const Block* bytes) {
  if (bytes == nullptr) return Verdict::kUnreadable;
  const Fingerprints& page = fingerprints_around(block);
  const uint64_t expected = page.values[block.value() % DD_FINGERPRINT_SLOTS];
  if (expected != 0 && (!page.is_stale || believes_stale_matches_)) {
    if (matches(block, *bytes, expected)) return Verdict::kMatches;
    if (!page.is_stale) return Verdict::kDiffers;
  }
  const dd_flaw flaw = record_.at(block);
  if (flaw == DD_FLAW_NONE) return page.is_stale ? Verdict::kStale : Verdict::kUnknown;
  // Having become readable proves nothing: a rescued copy has zeros there.
  return flaw == DD_FLAW_DIFFERS ? Verdict::kDiffers : Verdict::kUnreadable;
}

void BlockJudge::judge_group(const BlockDevice& data, uint64_t group, const GroupTally& tally,
                             const std::function<void(PhysicalBlock, Verdict)>& visit) {
  if (tally.pages() == 0) return;
  pages_.clear();
  for_each_run(
      0, DD_GROUP_BLOCKS, [&](unsigned slot) { return tally.references(slot) != 0; },
      [&](unsigned slot, unsigned length) {
        read_run(
            data, PhysicalBlock(dd_block_at(metadata_.geometry(), group, slot)), length,
            [&](PhysicalBlock block, const Block* bytes) { visit(block, judge(block, bytes)); });
      });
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
