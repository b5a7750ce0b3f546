/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Bounds the memory that writes in flight take, by making their submitters wait, as a disk's queue
 * does. Each owner, which is mostly a cgroup, has an account for the writes that it waits for, and one
 * for those in the background. An account can always have one longest write in flight, and beyond
 * that an equal share of the limit. So a stranger whose writes are stuck holds up nobody else.
 */
#ifndef DD_ADMISSION_H
#define DD_ADMISSION_H

#include <linux/mutex.h>
#include <linux/sched.h>
#include <linux/sizes.h>
#include <linux/wait.h>

#define DD_ACCOUNTS		16
/* The limit, in blocks, that takes nothing of `memory`. */
#define DD_ADMITTED_BLOCKS	1024U
#define DD_MOST_ADMITTED	SZ_1M

struct dd_account {
	unsigned long key;
	unsigned int tickets;	/* admitted or waiting */
	unsigned int blocks;
	struct mutex turn;	/* held by the one that waits */
};

struct dd_admission {
	/* Short writes that someone waits for are first counted by their CPU alone. */
	atomic_t __percpu *local;

	spinlock_t lock;	/* guards the rest; taken in interrupt context */
	unsigned int limit;
	unsigned int blocks;
	unsigned int active;	/* accounts with tickets */
	unsigned long deep_at;	/* in jiffies: when it last had more than DD_ADMITTED_BLOCKS */
	wait_queue_head_t wait;
	struct dd_account accounts[DD_ACCOUNTS];
};

/* The first four are the caller's to set, and the rest starts as zeros. */
struct dd_ticket {
	unsigned long owner;
	bool background;
	unsigned int blocks;
	unsigned int most;	/* that its account may have, whatever the limit */
	atomic_t *local;
	struct dd_account *account;
};

int dd_admission_init(struct dd_admission *admission);
void dd_admission_destroy(struct dd_admission *admission);
void dd_admission_set_limit(struct dd_admission *admission, unsigned int blocks);

/* Returns 0 if the ticket is admitted. Otherwise it must wait, and this is the limit that it wants. */
unsigned int dd_admit_try(struct dd_admission *admission, struct dd_ticket *ticket);
void dd_admit_wait(struct dd_admission *admission, struct dd_ticket *ticket);
/* For a ticket that has been admitted and ended, and may have grown since. Never sleeps. */
void dd_admit_again(struct dd_admission *admission, struct dd_ticket *ticket);
/* Never sleeps, and does nothing if the ticket is not admitted. */
void dd_admit_end(struct dd_admission *admission, struct dd_ticket *ticket);

static inline bool dd_is_admitted(const struct dd_ticket *ticket)
{
	return ticket->local || ticket->account;
}

#endif
