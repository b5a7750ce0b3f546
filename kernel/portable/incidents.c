// SPDX-License-Identifier: GPL-2.0-or-later
/* The page of incidents. */
#include <dm-dedup/format.h>

const char *const dd_incident_names[DD_INCIDENT_KINDS] = { "failed_write", "full", "mode", "damage" };

static const struct dd_page_id incidents_id = { 0, DD_KIND_INCIDENTS, 0 };

void dd_incidents_read(const void *page, __u32 seed, __u64 block,
		       struct dd_incident incidents[DD_INCIDENT_KINDS])
{
	const unsigned int bad = dd_page_bad_sectors(page, seed, block, incidents_id);
	size_t kind, i;

	memset(incidents, 0, sizeof(*incidents) * DD_INCIDENT_KINDS);
	for (kind = 0; kind < DD_INCIDENT_KINDS; kind++) {
		char *text = incidents[kind].text;

		if ((bad >> kind) & 1)
			continue;
		memcpy(&incidents[kind], (const __u8 *)page + kind * DD_SECTOR_SIZE, sizeof(*incidents));
		text[DD_INCIDENT_TEXT_SIZE - 1] = 0;
		for (i = 0; text[i]; i++)
			if (text[i] < ' ' || text[i] > '~')
				text[i] = '?';
	}
}

void dd_incidents_write(const struct dd_incident incidents[DD_INCIDENT_KINDS], __u32 seed, __u64 block,
			void *page)
{
	size_t kind;

	memset(page, 0, DD_BLOCK_SIZE);
	for (kind = 0; kind < DD_INCIDENT_KINDS; kind++)
		memcpy((__u8 *)page + kind * DD_SECTOR_SIZE, &incidents[kind], sizeof(*incidents));
	dd_page_seal(page, seed, block, incidents_id);
}
