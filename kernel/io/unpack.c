// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/device.h"
#include "io/unpack.h"

void dd_unpack_begin(struct dd_unpacking *job, struct dd_request *req)
{
	job->req = req;
	job->set.count = 0;
	job->count = 0;
}

void dd_unpack_add(struct dd_unpacking *job, unsigned int offset, const struct dd_read_extent *extent)
{
	const dd_physical_t block = dd_entry_block(extent->entry);

	while (job->count == DD_UNPACK_PARTS || !dd_pack_set_add(&job->set, block))
		dd_unpack_run(job);
	job->parts[job->count++] = (struct dd_packed_part){ block, offset, extent->sectors };
}

static bool serve(struct dd_unpacking *job, struct dd_packed_part part)
{
	unsigned int skipped = (job->req->sector + part.offset) % DD_BLOCK_SECTORS;
	struct bio *bio = job->req->bio;
	struct bvec_iter iter = bio->bi_iter;

	bio_advance_iter(bio, &iter, part.offset * DD_SECTOR_SIZE);
	for (; part.sectors; part.block.n++, skipped = 0) {
		const unsigned int sectors = min(part.sectors, DD_BLOCK_SECTORS - skipped);
		const void *content = dd_pack_set_block(&job->set, part.block);

		if (!content)
			return false;
		dd_bio_fill(bio, &iter, content + skipped * DD_SECTOR_SIZE, sectors * DD_SECTOR_SIZE);
		part.sectors -= sectors;
	}
	return true;
}

void dd_unpack_run(struct dd_unpacking *job)
{
	struct dd_lookup *lookup = job->req->io->lookup;
	unsigned int i;

	if (!job->count)
		return;
	dd_pack_set_get(lookup, &job->set);
	for (i = 0; i < job->count; i++)
		if (!serve(job, job->parts[i]))
			job->req->bio->bi_status = BLK_STS_IOERR;
	dd_pack_set_put(lookup, &job->set);
	job->count = 0;
}
