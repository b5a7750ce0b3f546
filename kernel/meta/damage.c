// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/device.h"
#include "base/mode.h"
#include "meta/damage.h"
#include "meta/pageout.h"
#include "meta/schedule.h"
#include "meta/super.h"

static bool is_noted(struct dd_meta *meta, u64 flag)
{
	return le64_to_cpu(meta->header.super.notes.flags) & flag;
}

void dd_damage_load(struct dd_meta *meta)
{
	struct dd_damage *damage = &meta->damage;
	void *buffer = damage->snapshots[0];
	bool whole = true;
	unsigned int page;

	for (page = 0; is_noted(meta, DD_NOTE_DAMAGE) && page < DD_DAMAGE_PAGES; page++) {
		const u64 block = dd_table_block(&meta->base->geo, dd_damage_page_id(page));
		const bool read = !dd_device_block(meta->base->metadata, REQ_OP_READ | REQ_META,
						   block, buffer);

		spin_lock(&damage->lock);
		whole &= dd_flaws_load(&damage->flaws, &meta->base->geo, meta->base->seed, page,
				       read ? buffer : NULL);
		spin_unlock(&damage->lock);
	}
	if (!whole)
		DMERR("%s: its record of bad blocks is damaged: run dedupctl verify", meta->base->name);
	WRITE_ONCE(damage->any, damage->flaws.end != 0);
	WRITE_ONCE(damage->overflowed, !whole || is_noted(meta, DD_NOTE_OVERFLOWED));
	WRITE_ONCE(damage->dirty, damage->flaws.changed_pages != 0);
}

enum dd_flaw dd_damage_of(struct dd_damage *damage, dd_physical_t block)
{
	enum dd_flaw flaw;

	if (!READ_ONCE(damage->any))
		return DD_FLAW_NONE;
	spin_lock(&damage->lock);
	flaw = dd_flaws_get(&damage->flaws, block.n);
	spin_unlock(&damage->lock);
	return flaw;
}

dd_physical_t dd_damage_next(struct dd_damage *damage, dd_physical_t block)
{
	if (!READ_ONCE(damage->any))
		return dd_physical(DD_MAX_DEVICE_BLOCKS);
	spin_lock(&damage->lock);
	block = dd_physical(dd_flaws_next(&damage->flaws, block.n));
	spin_unlock(&damage->lock);
	return block;
}

u64 dd_damage_count(struct dd_damage *damage)
{
	u64 count;

	spin_lock(&damage->lock);
	count = dd_flaws_count(&damage->flaws);
	spin_unlock(&damage->lock);
	return count;
}

unsigned int dd_damage_lead(struct dd_damage *damage, dd_physical_t first, unsigned int count)
{
	dd_physical_t bad;

	for (bad = first; (bad = dd_damage_next(damage, bad)).n < first.n + count; bad.n++)
		if (dd_damage_of(damage, bad) == DD_FLAW_DIFFERS)
			return bad.n - first.n;
	return count;
}

static void schedule_write(struct dd_meta *meta)
{
	if (dd_is_writable(meta->base))
		dd_commit_later(meta);
}

void dd_damage_set_overflowed(struct dd_meta *meta, bool overflowed)
{
	struct dd_damage *damage = &meta->damage;

	if (READ_ONCE(damage->overflowed) == overflowed)
		return;
	spin_lock(&damage->lock);
	WRITE_ONCE(damage->overflowed, overflowed);
	WRITE_ONCE(damage->dirty, true);
	spin_unlock(&damage->lock);
	schedule_write(meta);
}

bool dd_damage_set(struct dd_meta *meta, dd_physical_t block, enum dd_flaw flaw)
{
	struct dd_damage *damage = &meta->damage;
	const enum dd_flaw before = dd_damage_of(damage, block);
	bool recorded;

	if (flaw == before || (flaw && flaw < before))
		return true;
	spin_lock(&damage->lock);
	WRITE_ONCE(damage->has_changed, true);
	recorded = dd_flaws_set(&damage->flaws, block.n, flaw);
	WRITE_ONCE(damage->any, damage->flaws.end != 0);
	if (recorded)
		WRITE_ONCE(damage->dirty, true);
	spin_unlock(&damage->lock);

	/* Also when it leaves: a read in flight may have cached it just as it entered. */
	meta->listener->forget(meta, block);
	if (recorded)
		schedule_write(meta);
	else
		dd_damage_set_overflowed(meta, true);
	if (flaw) {
		DMERR_LIMIT("%s: block %llu of %pg is bad (%s): see dedupctl verify",
			    meta->base->name, block.n, meta->base->data, dd_flaw_names[flaw]);
		dd_note_incident(meta->base, DD_INCIDENT_DAMAGE, "data block %llu is bad (%s)", block.n,
				 dd_flaw_names[flaw]);
		dd_raise_event(meta->base);
	}
	return recorded;
}

void dd_damage_commit(struct dd_meta *meta)
{
	/* A commit in progress may have copied it, and not written it yet. */
	if (dd_is_writable(meta->base) && (READ_ONCE(meta->damage.dirty) ||
					   (READ_ONCE(meta->damage.any) &&
					    mutex_is_locked(&meta->commit.lock))))
		dd_commit_wait(meta);
}

void dd_damage_copy(struct dd_meta *meta)
{
	struct dd_damage *damage = &meta->damage;
	unsigned int page;

	lockdep_assert_held(&meta->commit.lock);
	damage->copied_pages = 0;
	damage->copied_overflow = is_noted(meta, DD_NOTE_OVERFLOWED);
	if (!READ_ONCE(damage->dirty))
		return;

	spin_lock(&damage->lock);
	damage->copied_overflow = damage->overflowed;
	damage->copied_pages = is_noted(meta, DD_NOTE_DAMAGE) ? damage->flaws.changed_pages :
							       BIT(DD_DAMAGE_PAGES) - 1;
	for (page = 0; page < DD_DAMAGE_PAGES; page++)
		if (damage->copied_pages & BIT(page))
			dd_flaws_copy(&damage->flaws, page, damage->snapshots[page]);
	damage->flaws.changed_pages = 0;
	WRITE_ONCE(damage->dirty, false);
	spin_unlock(&damage->lock);
}

static int set_note(struct dd_meta *meta, u64 flag, bool value)
{
	if (is_noted(meta, flag) == value)
		return 0;
	meta->header.super.notes.flags ^= cpu_to_le64(flag);
	return dd_super_write(meta, false);
}

int dd_damage_write(struct dd_meta *meta)
{
	struct dd_damage *damage = &meta->damage;
	unsigned int page;
	/* First, since a damaged page that is written again no longer shows what it has lost. */
	int err = damage->copied_overflow ? set_note(meta, DD_NOTE_OVERFLOWED, true) : 0;

	lockdep_assert_held(&meta->commit.lock);
	if (!err && damage->copied_pages) {
		for (page = 0; page < DD_DAMAGE_PAGES; page++) {
			const struct dd_page_id id = dd_damage_page_id(page);

			if (damage->copied_pages & BIT(page))
				dd_pageout_add(&meta->pageout, damage->snapshots[page],
					       dd_table_block(&meta->base->geo, id), id);
		}
		err = dd_pageout_sync(&meta->pageout) ?: set_note(meta, DD_NOTE_DAMAGE, true);
	}
	return err ?: set_note(meta, DD_NOTE_OVERFLOWED, damage->copied_overflow);
}
