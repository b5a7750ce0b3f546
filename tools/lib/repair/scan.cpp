// SPDX-License-Identifier: GPL-2.0-or-later
#include "repair/scan.hpp"

#include <algorithm>

#include "sys/progress.hpp"

namespace dedup {

PageScan::PageScan(const Metadata& metadata, const OfflineOptions& options)
    : metadata_(metadata),
      // Half, since a vector may hold twice what it needs.
      capacity_(std::max<uint64_t>(options.memory / 2 / sizeof(FoundPage), 8)),
      show_progress_(options.show_progress) {
  scan({});
}

void PageScan::visit_within(dd_page_id id, const std::function<bool(const FoundPage&)>& visit) {
  const uint64_t end = (start_of(id) + span_of(id)).value() * 8;
  FoundPage wanted{FoundPage::position_of(id), {}, false};
  for (;;) {
    if (wanted < from_ || (overflowed_ && window_.back() < wanted)) scan(wanted);
    const auto found = std::lower_bound(window_.begin(), window_.end(), wanted);
    if (found == window_.end() || found->position >= end || !visit(*found)) return;
    wanted = {found->position, found->block + 1, false};
  }
}

void PageScan::scan(const FoundPage& from) {
  window_.clear();
  from_ = from;
  overflowed_ = false;
  dead_pages_ = 0;
  Directory directory(metadata_);
  const uint64_t groups =
      std::min<uint64_t>(metadata_.described_groups(), dd_groups(metadata_.geometry()));
  ProgressBar bar("Searching for map pages", show_progress_ ? groups : 0);
  for (uint64_t number = 0; number < groups; ++number) {
    scan_group(number, directory.group(number));
    bar.advance();
  }
  std::sort_heap(window_.begin(), window_.end());
}

void PageScan::scan_group(uint64_t number, const Group& group) {
  if (group.has_exact_counts() && group.counts_written == 0 && group.sums == GroupSums{}) return;
  const dd_geometry* geometry = metadata_.geometry();
  const auto vouched = vouched_slots(number, group);
  if (!vouched) is_conclusive_ = false;
  const dd_slots slots = dd_group_slots(geometry, number, DD_USE_TREE);
  for_each_run(
      slots.first, slots.end,
      [&](unsigned slot) {
        return (!vouched || (*vouched)[slot]) &&
               dd_block_at(geometry, number, slot) != DD_BACKUP_SUPER_BLOCK;
      },
      [&](unsigned slot, unsigned length) {
        read_run(metadata_.device(), PhysicalBlock(dd_block_at(geometry, number, slot)), length,
                 [&](PhysicalBlock block, const Block* bytes) {
                   examine(block, bytes, vouched.has_value());
                 });
      });
}

// Which slots hold map pages, if the group's counts can be believed.
std::optional<std::vector<bool>> PageScan::vouched_slots(uint64_t number,
                                                         const Group& group) const {
  if (!group.has_exact_counts()) return std::nullopt;
  std::vector<bool> is_tree(size_t{DD_COUNT_PAGES} * DD_COUNT_SLOTS);
  GroupSums sums;
  for (unsigned page = 0; page < DD_COUNT_PAGES; ++page) {
    if (!group.has_count_page(page)) continue;
    const Page stored = metadata_.read_table(counts_id(number, page));
    if (!stored.is_sound()) return std::nullopt;
    for (uint32_t i = 0, previous = 0; i < DD_COUNT_SLOTS; ++i) {
      const uint32_t count = dd_count_get(stored.bytes.data(), i);
      sums.add(count, previous);
      previous = count;
      if (count == DD_COUNT_TREE) is_tree[page * DD_COUNT_SLOTS + i] = true;
    }
  }
  if (sums != group.sums) return std::nullopt;
  return is_tree;
}

void PageScan::examine(PhysicalBlock block, const Block* bytes, bool is_vouched) {
  const dd_page_id id = bytes != nullptr ? metadata_.identify(block, *bytes) : dd_page_id{};
  if (id.kind != DD_KIND_MAP || id.level >= DD_MAP_ROOT_LEVEL ||
      id.index > dd_map_index(2 * DD_LEDGER_BASE - 1, id.level) ||
      !is_covered(metadata_.geometry(), id, 0)) {
    if (is_vouched) ++dead_pages_;
    return;
  }
  const auto is_content = [](uint64_t entry) { return entry != 0 && !is_damaged_entry(entry); };
  const FoundPage found{FoundPage::position_of(id), block, is_vouched};
  if (found < from_) return;
  if (!is_vouched &&
      (id.level != 0 ||
       !std::ranges::any_of(read_map_page(metadata_, block, id).entries, is_content))) {
    return;
  }
  window_.push_back(found);
  std::push_heap(window_.begin(), window_.end());
  if (window_.size() > capacity_) {
    std::pop_heap(window_.begin(), window_.end());
    window_.pop_back();
    overflowed_ = true;
  }
}

}  // namespace dedup
