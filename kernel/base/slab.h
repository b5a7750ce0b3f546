/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The slab caches, which all volumes share. */
#ifndef DD_SLAB_H
#define DD_SLAB_H

#include <linux/slab.h>

enum dd_slab {
	DD_SLAB_DATA,
	DD_SLAB_BUFFER,
	DD_SLAB_PAGE,
	DD_SLAB_DRAFT,
	DD_SLAB_DROP,
	DD_SLAB_SHELF,
	DD_SLAB_COUNT,
};

extern struct kmem_cache *dd_slabs[DD_SLAB_COUNT];

struct dd_slab_shape {
	const char *name;
	unsigned int size;
	unsigned int align;
	bool is_filled;		/* by whoever takes an object, before any of it is read */
};

/* Destroy them after a failure too. */
int dd_slabs_create(const struct dd_slab_shape shapes[DD_SLAB_COUNT]);
void dd_slabs_destroy(void);

/* Room for one block's data. */
static inline void *dd_data_alloc(gfp_t gfp)
{
	return kmem_cache_alloc(dd_slabs[DD_SLAB_DATA], gfp);
}

static inline void dd_data_free(void *buffer)
{
	if (buffer)
		kmem_cache_free(dd_slabs[DD_SLAB_DATA], buffer);
}

/* The array starts as zeros. Free it after a failure too. */
int dd_data_alloc_all(void **buffers, unsigned int count);
void dd_data_free_all(void **buffers, unsigned int count);

/* A kind of structure that owns a block's data, and where it keeps the pointer. */
struct dd_element_kind {
	enum dd_slab slab;
	size_t offset;
};

/* Mempool callbacks. */
void *dd_element_alloc(gfp_t gfp, void *kind);
void dd_element_free(void *element, void *kind);

#endif
