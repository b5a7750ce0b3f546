/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Everything that differs between kernel versions and configurations. */
#ifndef DD_COMPAT_H
#define DD_COMPAT_H

#include <linux/blkdev.h>
#include <linux/cgroup.h>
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

/*
 * Stands for the cgroup that a write comes from, and is only ever compared. Device-mapper does not
 * tell a target the bio's own, so writeback is known by whom its pages are charged to.
 */
static inline unsigned long dd_owner_of(struct bio *bio)
{
#ifdef CONFIG_MEMCG
	if (current->flags & PF_KTHREAD)
		return READ_ONCE(page_folio(bio_page(bio))->memcg_data);
#endif
#ifdef CONFIG_BLK_CGROUP
	return (unsigned long)task_css_check(current, io_cgrp_id, true);
#else
	return 0;
#endif
}

/*
 * Whether a completion runs in a thread that may take a mutex, as those of md, dm-crypt and devices
 * in memory do. A kernel that does not count preemption cannot tell, and says no.
 */
static inline bool dd_completion_may_sleep(void)
{
	return in_task() && preemptible() && !rcu_preempt_depth() && task_is_running(current);
}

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
