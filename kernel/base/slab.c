// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/slab.h"

struct kmem_cache *dd_slabs[DD_SLAB_COUNT];

/* A slab that has a constructor is spared init_on_alloc, which would write each block twice. */
static void leave_as_is(void *object)
{
}

int dd_slabs_create(const struct dd_slab_shape shapes[DD_SLAB_COUNT])
{
	unsigned int i;

	for (i = 0; i < DD_SLAB_COUNT; i++) {
		dd_slabs[i] = kmem_cache_create(shapes[i].name, shapes[i].size, shapes[i].align, 0,
						shapes[i].is_filled ? leave_as_is : NULL);
		if (!dd_slabs[i])
			return -ENOMEM;
	}
	return 0;
}

void dd_slabs_destroy(void)
{
	unsigned int i;

	for (i = 0; i < DD_SLAB_COUNT; i++)
		kmem_cache_destroy(dd_slabs[i]);
}

static void **data_of(void *element, const struct dd_element_kind *kind)
{
	return element + kind->offset;
}

void *dd_element_alloc(gfp_t gfp, void *kind)
{
	void *element = kmem_cache_alloc(dd_slabs[((struct dd_element_kind *)kind)->slab], gfp);

	if (!element)
		return NULL;
	*data_of(element, kind) = dd_data_alloc(gfp);
	if (*data_of(element, kind))
		return element;
	dd_element_free(element, kind);
	return NULL;
}

void dd_element_free(void *element, void *kind)
{
	dd_data_free(*data_of(element, kind));
	kmem_cache_free(dd_slabs[((struct dd_element_kind *)kind)->slab], element);
}

int dd_data_alloc_all(void **buffers, unsigned int count)
{
	while (count--) {
		buffers[count] = dd_data_alloc(GFP_KERNEL);
		if (!buffers[count])
			return -ENOMEM;
	}
	return 0;
}

void dd_data_free_all(void **buffers, unsigned int count)
{
	while (count--)
		dd_data_free(buffers[count]);
}
