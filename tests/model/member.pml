/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A member: its daemon's steps, and what its kernel does meanwhile. */

#define D	daemon[me]
#define K	kernel[me]
#define PINNED	(K.entry && K.granted)
#define HELD	(K.entry && !K.granted)

/* Of the slots as read, and of etcd as it is. */
#define COVERED(m)	(D.seen[m].era == etcd.era -> etcd.head[m] >= D.seen[m].stamp : \
			 NUMBER(D.seen[m].era) < NUMBER(etcd.era))
#define REGISTERED(m)	(D.seen[m].era == etcd.era)
#define FROZEN		(!ALL(REGISTERED) && without != freeze)

inline read_slots() {
	for (i : 0 .. MEMBERS - 1) { D.seen[i].era = slot[i].era; D.seen[i].stamp = slot[i].stamp }
	skip
}

inline forget_slots() {
	for (i : 0 .. MEMBERS - 1) { D.seen[i].era = 0; D.seen[i].stamp = 0 }
	skip
}

inline go_on() {
	D.next.op = 0; clear_operands(D.next);
	D.inherits = 0;
	D.phase = Choose
}

inline end_step() {
	forget_slots();
	clear(D.next);
	D.phase = 0; D.frozen = 0; D.inherits = 0;
	steps_at_rest = steps_at_rest + resting;
	requests_at_rest = 0
}

/* Reads the era and all heads in one request. */
inline check() {
	D.next.era = etcd.era;
	if
	:: !ALL(COVERED) && !(without == first_check && slot[me].era == etcd.era) ->
		D.next.op = Begin;
		D.next.group = NUMBER(etcd.era) + 1;
		for (i : 0 .. MEMBERS - 1) {
			j = NUMBER(D.seen[i].era) + 1;
			D.next.group = (j > D.next.group -> j : D.next.group)
		}
		D.phase = Send
	:: else ->
		D.next.head = etcd.head[me];
		D.frozen = FROZEN;
		D.phase = Choose
	fi;
	forget_slots()
}

/* Reads the records that the transaction will be conditional on. */
inline prepare(what) {
	D.next.op = what;
	D.next.group = (ON_GROUP(D.next) -> etcd.group : 0);
	D.next.block = (ON_BLOCK(D.next) -> etcd.block : 0);
	D.phase = Send
}

inline read_records() {
	D.inherits = (etcd.block & OFFERED) && without != pin_offered ||
		     (etcd.block & HOLDERS) && without != pin_held
}

inline send() {
	requests_at_rest = requests_at_rest + resting;
	NEVER(livelock, requests_at_rest > REQUESTS_A_STEP);
	if
	:: SUCCEEDS(D.next, me) ->
		new_stamp(me);
		apply(D.next, me, fresh);
		D.next.head = fresh; clear_operands(D.next);
		if
		:: D.next.op == Begin -> end_step()
		:: D.next.op == Return || D.next.op == Offer || D.next.op == Leave -> go_on()
		:: D.next.op == Grant -> read_records(); D.phase = Flush
		:: else -> D.phase = Flush
		fi
	:: else ->
		if
		:: D.next.op == Begin -> end_step()
		:: else -> go_on()
		fi
	fi
}

inline send_and_give_up() {
	new_stamp(me);
	late.op = D.next.op; late.era = D.next.era; late.head = D.next.head; late.group = D.next.group;
	late.block = D.next.block; late.owns = D.next.owns; late.entry = D.next.entry;
	late_sender = me; late_stamp = fresh;
	delays--;
	end_step()
}

/* One confirm may cover several transactions. The later ones are about other blocks. */
inline send_another() {
	if
	:: etcd.era == D.next.era && (etcd.head[me] == D.next.head ||
				      without == same_head && etcd.head[me] >= slot[me].stamp) ->
		new_stamp(me);
		etcd.head[me] = fresh; D.next.head = fresh
	:: else -> end_step()
	fi
}

#define CONFIRMED (D.next.op != Grant -> Use : (without == early_records -> ReadRecords : Inherit))

inline flush() {
	if
	:: without == slot_flush && D.next.op != Register
	:: else -> slot[me].era = D.next.era; slot[me].stamp = D.next.head
	fi;
	if
	:: D.next.op == Register -> end_step()
	:: else -> D.phase = (without == reread -> CONFIRMED : ReadSlots)
	fi
}

inline reread_etcd() {
	if
	:: etcd.era == D.next.era && etcd.head[me] == D.next.head && ALL(COVERED) && !FROZEN ->
		forget_slots();
		D.phase = CONFIRMED
	:: else -> end_step()
	fi
}

#define NOT_OWNER(m)	(m == me || !kernel[m].granted)
#define NO_ENTRY(m)	(!kernel[m].entry)

inline use() {
	if
	:: D.next.op == Grant -> K.granted = 1; NEVER(two_owners, !ALL(NOT_OWNER))
	:: D.next.op == Hold -> K.entry = 1
	:: D.next.op == Withdraw -> K.entry = 0
	fi;
	go_on()
}

#define MAY		(D.phase == Choose && slot[me].era == D.next.era)
#define MAY_WANT	(MAY && !D.frozen && !resting)
#define CAN_CLAIM	(!K.granted && (etcd.group == 0 || etcd.group == OWNER(me) || without == grant_check))
#define CAN_ADOPT	(!K.granted && !D.frozen && etcd.group == ORPHAN)
#define CAN_OFFER	((PINNED || without == pin && K.granted) && !(etcd.block & OFFERED))
#define CAN_HOLD	(!K.granted && !K.entry && ((etcd.block & OFFERED) || without == offer_check))
#define CAN_LEAVE	((etcd.block & HOLDER(me)) && (!HELD || without == release_first) && \
			 !(resting && without == collection))
#define CAN_WITHDRAW	(PINNED && !D.frozen && (!(etcd.block & HOLDERS) || without == holder_check))
#define CAN_FORGET	(K.granted && !K.entry)
#define CAN_HAND_OVER	(PINNED && !resting && !NARROWED)
#define CAN_RETURN	(etcd.group == OWNER(me) && (K.granted -> without == forget_first && CAN_FORGET : \
			 !K.entry || without == release_before_return))
#define HAS_CHORES	(CAN_ADOPT || HELD || CAN_LEAVE || CAN_WITHDRAW || CAN_FORGET || CAN_RETURN)
#define MY_TURN		(!resting || steps_at_rest % MEMBERS == me && steps_at_rest < STEPS_TO_CLEAN)

proctype member(byte me) {
end:	do
	:: d_step { D.phase == 0 && MY_TURN -> read_slots(); D.phase = Check }
	:: d_step { D.phase == Check -> check(); renumber() }

	:: d_step { D.phase == Choose && !MAY ->
		prepare(Register); D.next.owns = K.granted; D.next.entry = K.entry }
	:: d_step { MAY_WANT && CAN_CLAIM && !(NARROWED && me) || MAY && CAN_ADOPT -> prepare(Grant) }
	:: d_step { MAY && (CAN_FORGET || CAN_HAND_OVER) -> K.granted = 0 }
	:: d_step { MAY && CAN_RETURN -> prepare(Return); D.next.entry = RECORDED(etcd.block) }
	:: d_step { MAY_WANT && K.granted && !K.entry -> K.entry = 1 }
	:: d_step { MAY_WANT && CAN_OFFER -> prepare(Offer) }
	:: d_step { MAY_WANT && CAN_HOLD -> prepare(Hold) }
	:: d_step { MAY && HELD -> K.entry = 0; K.undoable = (without == durable_release) }
	:: d_step { MAY && CAN_LEAVE -> prepare(Leave) }
	:: d_step { MAY && CAN_WITHDRAW -> prepare(Withdraw) }
	:: d_step { MAY && resting && !HAS_CHORES -> end_step(); renumber() }

	:: d_step { D.phase == Send -> send(); renumber() }
	:: d_step { D.phase == Send && delays && !late.op -> send_and_give_up(); renumber() }
	:: d_step { D.phase == Flush && !resting && !NARROWED -> send_another(); renumber() }
	:: d_step { D.phase == Flush -> flush(); renumber() }
	:: d_step { D.phase == ReadSlots -> read_slots(); D.phase = Reread }
	:: d_step { D.phase == Reread -> reread_etcd(); renumber() }
	:: d_step { D.phase == ReadRecords -> read_records(); D.phase = Inherit }
	/* A hold, which the grant then turns into a pin. */
	:: d_step { D.phase == Inherit -> K.entry = K.entry || D.inherits; D.inherits = 0; D.phase = Use }
	:: d_step { D.phase == Use -> use() }

	/* The step ends, the daemon is killed, or a reply is lost; the host crashes. */
	:: d_step { D.phase != 0 && !resting -> end_step(); renumber() }
	:: d_step { K.undoable && !resting -> K.undoable = 0; K.entry = 1; end_step(); renumber() }

	/* The kernel overwrites or frees what it owns and has not pinned. */
	:: d_step { K.granted && !K.entry -> NEVER(overwrite, !ALL(NO_ENTRY)) }
	od
}
