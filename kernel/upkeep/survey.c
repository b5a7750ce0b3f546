// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/kthread.h>

#include "meta/condense.h"
#include "meta/map.h"
#include "upkeep/survey.h"

static int descend(struct dd_survey *survey, struct dd_page *page);

static struct dd_page *child_of(struct dd_survey *survey, struct dd_page *page, unsigned int slot)
{
	const struct dd_page_id id = dd_map_child_id(page, slot);
	struct dd_meta *meta = survey->upkeep->meta;
	struct dd_page *child;

	if (!survey->gentle)
		return dd_map_child(meta, page, slot);
	if (!dd_map_has_child(page, slot) || dd_page_has_summary(meta, id))
		return NULL;
	child = dd_page_peek(meta, id);
	survey->incomplete |= !child && dd_map_has_child(page, slot) && !dd_page_has_summary(meta, id);
	return child;
}

/* Returns how many children it has found, or an error. */
static int visit_children(struct dd_survey *survey, struct dd_page *page, unsigned int first,
			  unsigned int end)
{
	struct dd_fetch *fetch = &survey->upkeep->survey_fetch;
	struct dd_meta *meta = survey->upkeep->meta;
	int found = 0, err = 0;
	unsigned int slot;

	for (slot = first; slot < end; slot++)
		dd_map_fetch_child(meta, fetch, page, slot);
	dd_fetch_run(meta, fetch);

	for (slot = first; !err && slot < end; slot++) {
		struct dd_page *child = child_of(survey, page, slot);

		err = PTR_ERR_OR_ZERO(child);
		if (err || !child)
			continue;
		found++;
		err = survey->visit(survey, child);
		if (!err && child->id.level > survey->floor) {
			dd_fetch_end(meta, fetch);
			err = descend(survey, child);
		}
		if (!data_race(child->is_dirty))
			dd_page_spend(child);
		dd_page_put(meta, child);
	}
	dd_fetch_end(meta, fetch);
	return err ?: found;
}

/* The recursion is as deep as the tree. */
static int descend(struct dd_survey *survey, struct dd_page *page)
{
	const u64 start = dd_map_start(page->id).n, span = dd_map_span(page->id) / DD_MAP_SLOTS;
	const unsigned int end = min_t(u64, DIV64_U64_ROUND_UP(survey->end - start, span), DD_MAP_SLOTS);
	const bool lowest = page->id.level == survey->floor + 1;
	unsigned int slot = div64_u64(max(survey->first, start) - start, span);

	while (slot < end) {
		const unsigned int step = lowest ? dd_fetch_limit(survey->upkeep->meta) : 1;
		const unsigned int stop = min(end, slot + step);
		int result = kthread_should_stop() ? -EINTR : visit_children(survey, page, slot, stop);

		if (result > 0)
			result = lowest ? survey->pause(survey, start + stop * span) : 0;
		if (result)
			return result;
		slot = stop;
		cond_resched();
	}
	return 0;
}

int dd_survey(struct dd_survey *survey)
{
	return survey->first < survey->end ? descend(survey, survey->upkeep->meta->map.root) : 0;
}
