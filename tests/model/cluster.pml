/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The protocol of docs/cluster.md, for two or three members, one group and one block in it. Any
 * member may own, borrow, hand over or adopt, take any number of steps and crash anywhere. A
 * transition is one request to etcd, one access to the slots or one message to the kernel, and any
 * number of others may come between two of them, which is a pause. run.sh sets the bounds.
 *
 * Left out: joining, giving up a slot, repair, and the log of fingerprints, which is only a hint.
 */
#include "state.pml"
#include "stamps.pml"
#include "etcd.pml"
#include "member.pml"

inline restore_done() {
	restores--;
	restored = 1;
	if
	:: restores == 0 -> clear_store(snapshot[0]); clear_store(snapshot[1]); snapshots = 0
	:: else
	fi;
	renumber()
}

inline drop_late() {
	clear(late); late_sender = 0; late_stamp = 0;
	renumber()
}

#define IDLE(m)		(daemon[m].phase == 0)
#define CLEAN(m)	(!kernel[m].granted && !kernel[m].entry && slot[m].era == etcd.era)

proctype world() {
end:	do
	:: d_step { snapshots < restores -> copy_store(snapshot[snapshots], etcd); snapshots++ }
	:: d_step { snapshots > 0 -> copy_store(etcd, snapshot[0]); restore_done() }
	:: d_step { snapshots > 1 -> copy_store(etcd, snapshot[1]); restore_done() }
	:: d_step { restores && !NARROWED -> clear_store(etcd); restore_done() }
	:: d_step { late.op && SUCCEEDS(late, late_sender) -> apply(late, late_sender, late_stamp); drop_late() }
	:: d_step { late.op -> drop_late() }
	:: d_step { leak && !resting && !late.op && !snapshots && ALL(IDLE) -> resting = 1; restores = 0; delays = 0 }
	:: d_step { steps_at_rest == STEPS_TO_CLEAN ->
		NEVER(leak, !ALL(CLEAN) || etcd.group || RECORDED(etcd.block)) }
	od
}

/* From the environment, so that one verifier serves every run. */
c_decl {
	\#include <stdlib.h>
	\#include <string.h>
}
hidden byte asked;
#define OPTION(part) \
	c_code { asked = !strcmp(getenv("WITHOUT"), #part); }; without = (asked -> part : without);
#define PROPERTY(name) c_code { name = !getenv("ONLY") || !strcmp(getenv("ONLY"), #name); };

init {
	atomic {
		c_code { now.restores = atoi(getenv("RESTORES")); now.delays = atoi(getenv("DELAYS")); };
		EACH_PART(OPTION)
		PROPERTY(overwrite) PROPERTY(two_owners) PROPERTY(leak) PROPERTY(false_alarm) PROPERTY(livelock)
		assert(without != 0 && restores <= 2);
		d_step {
			etcd.era = FIRST_ERA;
			for (i : 0 .. MEMBERS - 1) {
				etcd.head[i] = 1; slot[i].era = FIRST_ERA; slot[i].stamp = 1
			}
			skip
		}
		run member(0); run member(1);
#if MEMBERS == 3
		run member(2);
#endif
		run world()
	}
}
