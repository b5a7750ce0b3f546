// SPDX-License-Identifier: GPL-2.0-or-later
#include "offline/record.hpp"

#include <fmt/format.h>

namespace dedup {

DamageRecord::DamageRecord(const Metadata& metadata)
    : metadata_(metadata), is_incomplete_(has_note(metadata.super(), DD_NOTE_OVERFLOWED)) {
  if (!has_note(metadata.super(), DD_NOTE_DAMAGE)) return;
  for (unsigned number = 0; number < DD_DAMAGE_PAGES; ++number) {
    const Page page = metadata.read_table(dd_damage_page_id(number));
    if (dd_flaws_load(flaws_.get(), metadata.geometry(), metadata.seed(), number,
                      page.readable ? page.bytes.data() : nullptr)) {
      continue;
    }
    is_incomplete_ = true;
    faults_.push_back(
        fmt::format("Page {} of the record of bad blocks {}", number,
                    page.is_sound() ? "names a block beyond the device" : page.fault()));
  }
  is_fragile_ = has_changed_pages();
  for (uint64_t block = dd_flaws_next(flaws_.get(), 0); block != DD_MAX_DEVICE_BLOCKS;
       block = dd_flaws_next(flaws_.get(), block + 1)) {
    blocks_.emplace(PhysicalBlock(block), dd_flaws_get(flaws_.get(), block));
  }
}

dd_flaw DamageRecord::at(PhysicalBlock block) const {
  const auto found = blocks_.find(block);
  return found != blocks_.end() ? found->second : DD_FLAW_NONE;
}

void DamageRecord::set(PhysicalBlock block, dd_flaw flaw) {
  if (!dd_flaws_set(flaws_.get(), block.value(), flaw)) {
    is_incomplete_ = true;
  } else if (flaw == DD_FLAW_NONE) {
    blocks_.erase(block);
  } else {
    blocks_[block] = dd_flaws_get(flaws_.get(), block.value());
  }
}

void DamageRecord::for_each_changed_page(
    const std::function<void(PhysicalBlock, const Block&)>& visit) const {
  const bool is_first = has_changed_pages() && !has_note(metadata_.super(), DD_NOTE_DAMAGE);
  for (unsigned number = 0; number < DD_DAMAGE_PAGES; ++number) {
    if (!is_first && (flaws_->changed_pages >> number & 1) == 0) continue;
    const dd_page_id id = dd_damage_page_id(number);
    const PhysicalBlock block = metadata_.table_block(id);
    Block bytes;
    dd_flaws_copy(flaws_.get(), number, bytes.data());
    dd_page_seal(bytes.data(), metadata_.seed(), block.value(), id);
    visit(block, bytes);
  }
}

void DamageRecord::describe_in(dd_super& super) const {
  if (has_changed_pages()) set_note(super, DD_NOTE_DAMAGE, true);
  set_note(super, DD_NOTE_OVERFLOWED, is_incomplete_);
}

}  // namespace dedup
