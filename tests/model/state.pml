/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What etcd, the shared device, the kernels and the daemons hold. */

#if MEMBERS == 2
#define ALL(is)	(is(0) && is(1))
#else
#define ALL(is)	(is(0) && is(1) && is(2))
#endif

/* What can be taken out, to show that the checks can fail. run.sh says what each is. */
#define EACH_PART(do_) \
	do_(nothing) do_(pin) do_(holder_entry) do_(offer_check) do_(durable_release) do_(release_first) \
	do_(holder_check) do_(forget_first) do_(grant_check) do_(pin_offered) do_(pin_held) \
	do_(early_records) do_(release_before_return) do_(slot_flush) do_(reread) do_(first_check) \
	do_(freeze) do_(registered_holds) do_(head_check) do_(compare_values) \
	do_(fresh_stamps) do_(same_head) do_(collection) do_(orphans)
#define DECLARE(name) mtype:part = { name };
EACH_PART(DECLARE)
mtype:part without;
/* This mutant's failure lies deep. With no wipe, no handover and one claimant it is found sooner. */
#define NARROWED (without == fresh_stamps)

/* Whether each property is checked. They are set once, and the verifier's message names one. */
hidden byte overwrite, two_owners, leak, false_alarm, livelock;
#define NEVER(what, happens)	assert(!what || !(happens))
hidden byte i, j;

byte restores;		/* that may still happen; a wipe is one */
byte delays;		/* likewise: requests that arrive after their sender has given up */
bool restored;

/* An era is a number and an id. That of a wiped etcd is 0. */
#define NUMBER(era)	((era) >> 4)
#define FIRST_ERA	(1 << 4)
byte eras_begun;

/* The group's key, or 0 if it has none. */
#define OWNER(m)	((m) + 1)
#define ORPHAN		4

/* The block's record. Only without compare_values does it count its revisions. */
#define HOLDER(m)	(1 << (m))
#define HOLDERS		7
#define OFFERED		8
#define RECORDED(block)	(((block) & (OFFERED | HOLDERS)) != 0)
#define REVISION(block)	((block) >> 4)

typedef Store { byte era; byte group; byte block; byte head[MEMBERS] }
Store etcd;
Store snapshot[2];
byte snapshots;

typedef Slot { byte era; byte stamp }
Slot slot[MEMBERS];

mtype:op = { Begin, Register, Grant, Return, Offer, Hold, Leave, Withdraw };
/*
 * With what it is conditional on. For Begin, `group` is the new era's number. `owns` and `entry` are
 * the ledger that Register enters; for Return, `entry` makes an orphan.
 */
typedef Transaction { mtype:op op; byte era; byte head; byte group; byte block; bool owns; bool entry }
Transaction late;
byte late_sender, late_stamp;

/*
 * The ledger's entry is a pin if the group is granted, and else a hold. The kernel may link to a held
 * block at any time, so every hold counts as live. Only without durable_release can a crash undo one's end.
 */
typedef Kernel { bool granted; bool entry; bool undoable }
Kernel kernel[MEMBERS];

/* What a daemon knows within one locked step. `phase` is what it does next, and 0 between steps. */
mtype:phase = { Check, Choose, Send, Flush, ReadSlots, Reread, ReadRecords, Inherit, Use };
typedef Daemon { mtype:phase phase; bool frozen; bool inherits; Slot seen[MEMBERS]; Transaction next }
Daemon daemon[MEMBERS];

/* At rest there are no faults, nobody wants anything, and the members take steps in turn. */
#define STEPS_TO_CLEAN	(5 * MEMBERS)
#define REQUESTS_A_STEP	8
bool resting;
byte steps_at_rest, requests_at_rest;

inline clear_operands(tx) {
	tx.group = 0; tx.block = 0; tx.owns = 0; tx.entry = 0
}

inline clear(tx) {
	tx.op = 0; tx.era = 0; tx.head = 0; clear_operands(tx)
}

inline copy_store(to, from) {
	to.era = from.era; to.group = from.group; to.block = from.block;
	for (i : 0 .. MEMBERS - 1) { to.head[i] = from.head[i] }
	skip
}

inline clear_store(store) {
	store.era = 0; store.group = 0; store.block = 0;
	for (i : 0 .. MEMBERS - 1) { store.head[i] = 0 }
	skip
}
