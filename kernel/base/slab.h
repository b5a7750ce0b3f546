/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The slab caches, which all volumes share. */
#ifndef DD_SLAB_H
#define DD_SLAB_H

#include <linux/slab.h>

enum dd_slab {
	DD_SLAB_BUFFER,
	DD_SLAB_PAGE,
	DD_SLAB_BLOCK,
	DD_SLAB_DROP,
	DD_SLAB_COUNT,
};

extern struct kmem_cache *dd_slabs[DD_SLAB_COUNT];

/* Destroy them after a failure too. */
int dd_slabs_create(void);
void dd_slabs_destroy(void);

static inline void *dd_buffer_alloc(gfp_t gfp)
{
	return kmem_cache_alloc(dd_slabs[DD_SLAB_BUFFER], gfp);
}

static inline void dd_buffer_free(void *buffer)
{
	if (buffer)
		kmem_cache_free(dd_slabs[DD_SLAB_BUFFER], buffer);
}

/* A kind of structure that owns a buffer, and where it keeps the pointer. */
struct dd_buffered {
	enum dd_slab slab;
	size_t offset;
};

/* Mempool callbacks. */
void *dd_buffered_alloc(gfp_t gfp, void *kind);
void dd_buffered_free(void *element, void *kind);

#endif
