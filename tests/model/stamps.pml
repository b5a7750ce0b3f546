/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A stamp is the value that a transaction gives its member's head. It covers a slot if it is the
 * slot's, or was made after the slot was flushed, so here it is a number that rises with each
 * transaction sent; 0 is no head. Only their order matters, and renumbering those that are still
 * remembered from 1 keeps the model finite however long it runs.
 *
 * This is C because spin copies an inline into each of its uses, which then takes long to compile.
 */
hidden byte fresh, stamping;

c_code {
	/* Returns how many places remember a stamp of the member. */
	static int find_stamps(int m, uchar **at)
	{
		int n = 0, other;

		at[n++] = &now.etcd.head[m];
		at[n++] = &now.snapshot[0].head[m];
		at[n++] = &now.snapshot[1].head[m];
		at[n++] = &now.slot[m].stamp;
		at[n++] = &now.daemon[m].next.head;
		for (other = 0; other < MEMBERS; other++)
			at[n++] = &now.daemon[other].seen[m].stamp;
		if (now.late_sender == m) {
			at[n++] = &now.late.head;
			at[n++] = &now.late_stamp;
		}
		return n;
	}

	static void renumber_stamps(void)
	{
		uchar *at[16];
		int m, n, k;

		for (m = 0; m < MEMBERS; m++) {
			unsigned int in_use = 0;

			n = find_stamps(m, at);
			for (k = 0; k < n; k++)
				in_use |= 1U << *at[k];
			for (k = 0; k < n; k++)
				*at[k] = __builtin_popcount((in_use >> 1) & ((1U << *at[k]) - 1));
		}
	}

	/* A revision follows the head's, but may come before those that a restore has undone. */
	static int next_revision(int m)
	{
		const int head = now.daemon[m].next.head;
		uchar *at[16];
		int n = find_stamps(m, at);

		while (n--)
			*at[n] += *at[n] > head;
		return head + 1;
	}
}

#define LATEST 16

inline renumber() {
	c_code { renumber_stamps(); }
}

inline new_stamp(m) {
	if
	:: without == fresh_stamps -> stamping = m; c_code { fresh = next_revision(stamping); }
	:: else -> fresh = LATEST
	fi
}
