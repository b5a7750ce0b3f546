/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Everything that differs between kernel versions. */
#ifndef DD_COMPAT_H
#define DD_COMPAT_H

#include <linux/blkdev.h>
#include <linux/device-mapper.h>
#include <linux/version.h>

#if LINUX_VERSION_CODE >= KERNEL_VERSION(6, 12, 0)
#include <linux/hex.h>
#include <linux/unaligned.h>
#else
#include <asm/unaligned.h>
#endif

#if LINUX_VERSION_CODE >= KERNEL_VERSION(7, 0, 0)
#define DD_UNBOUND_WQ	system_dfl_wq
#define DD_WQ_PERCPU	WQ_PERCPU
#else
#define DD_UNBOUND_WQ	system_unbound_wq
#define DD_WQ_PERCPU	0
#endif

static inline bool dd_table_is_writable(struct dm_table *table)
{
#if LINUX_VERSION_CODE >= KERNEL_VERSION(6, 5, 0)
	return dm_table_get_mode(table) & BLK_OPEN_WRITE;
#else
	return dm_table_get_mode(table) & FMODE_WRITE;
#endif
}

static inline bool dd_is_rotational(struct block_device *bdev)
{
#if LINUX_VERSION_CODE >= KERNEL_VERSION(7, 0, 0)
	return bdev_rot(bdev);
#else
	return !bdev_nonrot(bdev);
#endif
}

static inline void dd_limit_write_zeroes(struct queue_limits *limits, unsigned int sectors)
{
	limits->max_write_zeroes_sectors = sectors;
#if LINUX_VERSION_CODE >= KERNEL_VERSION(6, 17, 0)
	/* What is stacked from below would differ from the first, and the table be refused. */
	limits->max_hw_wzeroes_unmap_sectors = sectors;
#endif
}

static inline void dd_limit_discards(struct queue_limits *limits, unsigned int sectors)
{
	limits->max_hw_discard_sectors = sectors;
#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 10, 0)
	limits->max_discard_sectors = sectors;
#endif
}

#endif
