// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/hash.h>
#include <linux/percpu.h>

#include "base/admission.h"
#include "base/buffer.h"

#define LOCAL_BLOCKS 256

int dd_admission_init(struct dd_admission *admission)
{
	unsigned int i;

	spin_lock_init(&admission->lock);
	init_waitqueue_head(&admission->wait);
	for (i = 0; i < DD_ACCOUNTS; i++)
		mutex_init(&admission->accounts[i].turn);
	admission->limit = DD_ADMITTED_BLOCKS;
	admission->local = alloc_percpu(atomic_t);
	return admission->local ? 0 : -ENOMEM;
}

void dd_admission_destroy(struct dd_admission *admission)
{
	free_percpu(admission->local);
}

void dd_admission_set_limit(struct dd_admission *admission, unsigned int blocks)
{
	spin_lock_irq(&admission->lock);
	admission->limit = blocks;
	spin_unlock_irq(&admission->lock);
	wake_up_all(&admission->wait);
}

static bool admit_locally(struct dd_admission *admission, struct dd_ticket *ticket)
{
	atomic_t *local = raw_cpu_ptr(admission->local);

	if (ticket->background || ticket->blocks > DD_SHORT_BLOCKS ||
	    atomic_read(local) + ticket->blocks > LOCAL_BLOCKS)
		return false;
	atomic_add(ticket->blocks, local);
	ticket->local = local;
	return true;
}

/* With more owners than accounts, some have to share. */
static struct dd_account *open_account(struct dd_admission *admission, unsigned long key)
{
	struct dd_account *account, *idle = NULL;

	for (account = admission->accounts; account < admission->accounts + DD_ACCOUNTS; account++) {
		if (account->tickets && account->key == key)
			return account;
		if (!account->tickets && !idle)
			idle = account;
	}
	if (!idle)
		return &admission->accounts[hash_long(key, ilog2(DD_ACCOUNTS))];
	idle->key = key;
	admission->active++;
	return idle;
}

static void book(struct dd_admission *admission, struct dd_ticket *ticket)
{
	lockdep_assert_held(&admission->lock);
	ticket->account->blocks += ticket->blocks;
	admission->blocks += ticket->blocks;
	if (admission->blocks > DD_ADMITTED_BLOCKS)
		WRITE_ONCE(admission->deep_at, jiffies);
}

static bool charge(struct dd_admission *admission, struct dd_ticket *ticket)
{
	const unsigned int share = min(ticket->most, admission->limit / admission->active);
	const unsigned int blocks = ticket->account->blocks + ticket->blocks;

	if (blocks > DD_WRITE_BLOCKS &&
	    (blocks > share || admission->blocks + ticket->blocks > admission->limit))
		return false;
	book(admission, ticket);
	return true;
}

static void enrol(struct dd_admission *admission, struct dd_ticket *ticket)
{
	ticket->account = open_account(admission, ticket->owner * 2 + ticket->background);
	ticket->account->tickets++;
}

void dd_admit_again(struct dd_admission *admission, struct dd_ticket *ticket)
{
	if (admit_locally(admission, ticket))
		return;
	spin_lock_irq(&admission->lock);
	enrol(admission, ticket);
	book(admission, ticket);
	spin_unlock_irq(&admission->lock);
}

unsigned int dd_admit_try(struct dd_admission *admission, struct dd_ticket *ticket)
{
	unsigned int wanted = 0;

	if (admit_locally(admission, ticket))
		return 0;
	spin_lock_irq(&admission->lock);
	enrol(admission, ticket);
	if (mutex_is_locked(&ticket->account->turn) || !charge(admission, ticket))
		wanted = min(2 * (ticket->account->blocks + ticket->blocks), ticket->most) *
			 admission->active;
	spin_unlock_irq(&admission->lock);
	return wanted;
}

static bool try_again(struct dd_admission *admission, struct dd_ticket *ticket)
{
	bool admitted;

	spin_lock_irq(&admission->lock);
	admitted = charge(admission, ticket);
	spin_unlock_irq(&admission->lock);
	return admitted;
}

void dd_admit_wait(struct dd_admission *admission, struct dd_ticket *ticket)
{
	mutex_lock(&ticket->account->turn);
	io_wait_event(admission->wait, try_again(admission, ticket));
	mutex_unlock(&ticket->account->turn);
}

void dd_admit_end(struct dd_admission *admission, struct dd_ticket *ticket)
{
	struct dd_account *account = ticket->account;
	unsigned long flags;

	if (ticket->local)
		atomic_sub(ticket->blocks, ticket->local);
	ticket->local = NULL;
	if (!account)
		return;
	ticket->account = NULL;
	spin_lock_irqsave(&admission->lock, flags);
	account->blocks -= ticket->blocks;
	admission->blocks -= ticket->blocks;
	admission->active -= !--account->tickets;
	spin_unlock_irqrestore(&admission->lock, flags);
	if (wq_has_sleeper(&admission->wait))
		wake_up_all(&admission->wait);
}
