// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume.h"

struct kmem_cache *dd_slabs[DD_SLAB_COUNT];

int dd_slabs_create(void)
{
	unsigned int i;

	dd_slabs[DD_SLAB_BUFFER] = kmem_cache_create("dd_buffer", DD_BLOCK_SIZE, DD_BLOCK_SIZE, 0,
						     NULL);
	dd_slabs[DD_SLAB_PAGE] = KMEM_CACHE(dd_page, 0);
	dd_slabs[DD_SLAB_BLOCK] = KMEM_CACHE(dd_block, 0);
	dd_slabs[DD_SLAB_DROP] = KMEM_CACHE(dd_drop, 0);
	for (i = 0; i < DD_SLAB_COUNT; i++)
		if (!dd_slabs[i])
			return -ENOMEM;
	return 0;
}

void dd_slabs_destroy(void)
{
	unsigned int i;

	for (i = 0; i < DD_SLAB_COUNT; i++)
		kmem_cache_destroy(dd_slabs[i]);
}

static void **buffer_of(void *element, const struct dd_buffered *kind)
{
	return element + kind->offset;
}

void *dd_buffered_alloc(gfp_t gfp, void *kind)
{
	void *element = kmem_cache_alloc(dd_slabs[((struct dd_buffered *)kind)->slab], gfp);

	if (!element)
		return NULL;
	*buffer_of(element, kind) = dd_buffer_alloc(gfp);
	if (*buffer_of(element, kind))
		return element;
	dd_buffered_free(element, kind);
	return NULL;
}

void dd_buffered_free(void *element, void *kind)
{
	dd_buffer_free(*buffer_of(element, kind));
	kmem_cache_free(dd_slabs[((struct dd_buffered *)kind)->slab], element);
}
