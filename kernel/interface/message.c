// SPDX-License-Identifier: GPL-2.0-or-later
#include "base/compat.h"
#include "base/mode.h"
#include "control/differ.h"
#include "control/free.h"
#include "control/grow.h"
#include "control/ledger.h"
#include "control/membership.h"
#include "control/mend.h"
#include "control/packer.h"
#include "control/reply.h"
#include "control/scrub.h"
#include "control/snapshot.h"
#include "control/walk.h"
#include "interface/config.h"
#include "interface/message.h"
#include "interface/stats.h"
#include "lookup/changes.h"
#include "lookup/disks.h"
#include "lookup/heat.h"
#include "lookup/range.h"
#include "lookup/stream.h"
#include "meta/commit.h"
#include "meta/schedule.h"
#include "meta/super.h"
#include "shrink/shrink.h"
#include "upkeep/logbook.h"

/* Slots that one heat message looks at. */
#define HEAT_STEPS 65536

static void answer_stats(struct dd_control *control, struct dd_reply *reply)
{
	char text[DD_VALUE_SIZE];
	unsigned int i;

	for (i = 0; i < DD_COUNTER_COUNT; i++) {
		dd_stat_print(control, i, text);
		dd_say(reply, "%s %s\n", dd_counters[i].key, text);
	}
}

static void answer_get(struct dd_control *control, int only, struct dd_reply *reply)
{
	char asked[DD_VALUE_SIZE], in_force[DD_VALUE_SIZE];
	int i;

	for (i = 0; i < DD_SETTING_COUNT; i++) {
		enum dd_source source;
		u64 value;

		if (only >= 0 && i != only)
			continue;
		source = dd_config_get(control, i, &value);
		dd_setting_print(i, value, asked);
		dd_setting_print(i, dd_setting(control->base, i), in_force);
		dd_say(reply, "%s %s %s %s\n", dd_settings[i].key, asked, dd_source_names[source],
		       in_force);
	}
}

static void answer_streams(struct dd_control *control, struct dd_reply *reply)
{
	u64 values[DD_STREAM_COUNTER_COUNT];
	char label[2 * DD_LABEL_SIZE];
	unsigned int stream, i;

	for (stream = 0; stream < DD_STREAMS; stream++) {
		const struct dd_range range = dd_stream_range(control->lookup, stream);
		const bool named = stream >= DD_SLICES;

		dd_stream_counters_of(control->lookup, stream, values);
		if (!range.blocks ||
		    !(named || values[DD_STREAM_READ_REQUESTS] || values[DD_STREAM_WRITE_REQUESTS]))
			continue;
		*bin2hex(label, range.label, strnlen(range.label, DD_LABEL_SIZE - 1)) = '\0';
		dd_say(reply, "%u %llu %llu %s %s", stream, le64_to_cpu(range.first),
		       le64_to_cpu(range.blocks), range.flags ? "protect" : named ? "range" : "slice",
		       named ? label : "-");
		for (i = 0; i < DD_STREAM_COUNTER_COUNT; i++)
			dd_say(reply, " %llu", values[i]);
		dd_say(reply, "\n");
	}
}

/* Drains only what it has room to report. */
static void answer_heat(struct dd_control *control, u64 slot, struct dd_reply *reply)
{
	unsigned int step;
	struct dd_heat heat;

	for (step = 0; step < HEAT_STEPS && dd_reply_has_room(reply, 1); step++, slot++) {
		if (!dd_heat_drain(control->lookup, slot, &heat)) {
			slot = 0;
			break;
		}
		if (heat.sequential || heat.random || heat.written)
			dd_say(reply, "%u %u %u %u %u\n", heat.region, heat.sequential, heat.random,
			       heat.written, (u32)ktime_get_seconds() - heat.written_at);
	}
	dd_say(reply, "next %llu\n", slot);
}

/* It is drawn before the volume first runs, and does not change. */
static void answer_secret(struct dd_control *control, struct dd_reply *reply)
{
	const u8 *secret = control->meta->header.super.notes.secret;

	if (memchr_inv(secret, 0, DD_SECRET_SIZE))
		dd_say(reply, "%*phN\n", DD_SECRET_SIZE, secret);
	else
		dd_say(reply, "none\n");
}

static void answer_sizes(struct dd_control *control, struct dd_reply *reply)
{
	const u64 limit = dd_limit_in_force(control->meta);
	const struct dd_geometry *geo = &control->base->geo;

	dd_say(reply, "%llu %llu %llu", READ_ONCE(geo->logical_blocks), READ_ONCE(geo->data_blocks),
	       READ_ONCE(geo->metadata_blocks));
	if (limit)
		dd_say(reply, " %llu", limit);
	dd_say(reply, "\n");
}

static void answer_cause(struct dd_base *base, struct dd_reply *reply)
{
	spin_lock_irq(&base->cause_lock);
	if (base->cause[0])
		dd_say(reply, "mode %s\n", base->cause);
	if (base->failure[0])
		dd_say(reply, "error %s\n", base->failure);
	spin_unlock_irq(&base->cause_lock);
}

static void answer_incidents(struct dd_base *base, struct dd_reply *reply)
{
	const struct dd_incident *last = base->incidents.last;
	unsigned int kind;

	spin_lock_irq(&base->cause_lock);
	for (kind = 0; kind < DD_INCIDENT_KINDS; kind++)
		if (last[kind].count)
			dd_say(reply, "%s %llu %llu %s\n", dd_incident_names[kind],
			       le64_to_cpu(last[kind].count), le64_to_cpu(last[kind].time),
			       last[kind].text);
	spin_unlock_irq(&base->cause_lock);
}

static int answer_rename(struct dd_control *control, const char name[DD_NAME_SIZE])
{
	int err;

	dd_commit_lock(control->meta);
	memcpy(control->meta->header.super.name, name, DD_NAME_SIZE);
	err = dd_is_writable(control->base) ? dd_super_stamp(control->meta, false) : -EROFS;
	dd_commit_unlock(control->meta);
	return err;
}

static int answer_cluster(struct dd_control *control, const struct dd_message *message,
			  struct dd_reply *reply)
{
	if (!dd_shares_device(&control->base->geo)) {
		DMERR("%s: The volume is no member of a cluster", control->base->name);
		return -EINVAL;
	}
	if (message->verb == DD_MSG_GROUPS)
		return dd_answer_groups(control, message, reply);
	if (!dd_is_writable(control->base))
		return -EROFS;
	if (message->verb == DD_MSG_GRANT)
		return dd_answer_grant(control, message);
	return dd_answer_ledger(control, message, reply);
}

static int answer_held(struct dd_control *control, u64 first, struct dd_reply *reply)
{
	u64 held;
	const int result = dd_disk_count(control->lookup, dd_logical(first), &held);

	if (result < 0)
		return result;
	dd_say(reply, "%llu %d\n", held, result);
	return 1;
}

/* These must know a block's domain. */
static bool needs_disks(enum dd_verb verb)
{
	return verb == DD_MSG_FINGERPRINTS || verb == DD_MSG_VERIFY || verb == DD_MSG_SHARE ||
	       verb == DD_MSG_MOVE || verb == DD_MSG_UNSHARE || verb == DD_MSG_CLONE ||
	       verb == DD_MSG_PACK || verb == DD_MSG_MEND || verb == DD_MSG_ARM || verb == DD_MSG_EVACUATE;
}

static int check_kind(struct dd_control *control, enum dd_verb verb)
{
	const bool is_pool = control->base->is_pool;

	if (is_pool ? verb == DD_MSG_RANGE_ADD || verb == DD_MSG_RANGE_REMOVE :
		      verb >= DD_MSG_DISK && verb <= DD_MSG_DISARM) {
		DMERR("%s: %s", control->base->name,
		      is_pool ? "A pool has disks, and no ranges" : "The volume is no pool");
		return -EINVAL;
	}
	return dd_disks_are_pending(control->lookup) && needs_disks(verb) ? -EBUSY : 0;
}

static int answer_about_disks(struct dd_control *control, const struct dd_message *message)
{
	int err = 0;

	mutex_lock(&control->state_lock);
	if (message->verb == DD_MSG_DISK)
		err = dd_disk_set(control->lookup, message);
	else if (message->verb == DD_MSG_DISARM)
		dd_answer_disarm(control, message->value);
	else
		WRITE_ONCE(control->lookup->disks.known, true);
	mutex_unlock(&control->state_lock);
	return err;
}

static int answer_running(struct dd_control *control, const struct dd_message *message,
			  struct dd_reply *reply)
{
	const enum dd_verb verb = message->verb;

	if (verb == DD_MSG_MAP || verb == DD_MSG_CHANGED || verb == DD_MSG_FINGERPRINTS ||
	    verb == DD_MSG_VERIFY)
		return dd_answer_walk(control, message, reply);
	if (verb >= DD_MSG_GROUPS && verb <= DD_MSG_RELEASE)
		return answer_cluster(control, message, reply);
	if (dd_is_about_shrinking(verb))
		return dd_answer_shrinking(control, message, reply);
	if (verb == DD_MSG_SCRUB)
		return dd_answer_scrub(control, message, reply);
	if (verb == DD_MSG_DIFFERS)
		return dd_answer_differs(control, message, reply);
	if (verb == DD_MSG_HELD)
		return answer_held(control, message->value, reply);
	if (verb == DD_MSG_FREE)
		return dd_answer_free(control, dd_physical(message->value), reply);
	if (verb == DD_MSG_VERIFIED)
		return dd_answer_verified(control, &message->verified);
	if (verb == DD_MSG_CLEAR_INCIDENTS)
		return dd_logbook_clear(control->upkeep);
	if (!dd_is_writable(control->base))
		return -EROFS;
	/* It would keep all other messages waiting. */
	if (dd_is_stalled(control->base) && verb != DD_MSG_TRIM)
		return -ENOSPC;
	/* `blockdev --setro` promises that what is read stays the same. */
	if ((verb == DD_MSG_CLONE || verb == DD_MSG_GROW) &&
	    bdev_read_only(dm_disk(control->base->md)->part0))
		return -EROFS;

	switch (verb) {
	case DD_MSG_RENAME:
		return answer_rename(control, message->name);
	case DD_MSG_UNSET:
		return dd_config_unset(control, message->setting);
	case DD_MSG_STORE:
		return dd_config_store(control, message->setting, message->value);
	case DD_MSG_RANGE_ADD:
		return dd_range_add(control->lookup, &message->range);
	case DD_MSG_RANGE_REMOVE:
		return dd_range_remove(control->lookup, message->range.label);
	case DD_MSG_COMMIT:
		if (dd_chores_wait_or_stall(control->meta, DD_CHORES_RECLAIM))
			return -ENOSPC;
		return dd_is_writable(control->base) ? 0 : -EIO;
	case DD_MSG_MOMENT:
		dd_changes_advance(control->lookup);
		dd_say(reply, "%llu %u\n", control->lookup->changes.history,
		       control->lookup->changes.generation);
		return 1;
	case DD_MSG_TRIM:
		return dd_answer_trim(control, dd_physical(message->value), reply);
	case DD_MSG_GROW:
		return dd_grow_plan(control, &message->sizes);
	case DD_MSG_CLONE:
		return dd_answer_clone(control, message, reply);
	case DD_MSG_COPY:
		return dd_answer_copy(control, message->value, reply);
	case DD_MSG_PACK:
		return dd_answer_pack(control, message, reply);
	case DD_MSG_UNPACKED:
		return dd_answer_unpacked(control);
	case DD_MSG_MEND:
		return dd_answer_mend(control, message);
	case DD_MSG_SHARE:
		return dd_answer_share(control, message, reply);
	default:
		return dd_answer_walk(control, message, reply);
	}
}

static int answer_with_io(struct dd_control *control, const struct dd_message *message,
			  struct dd_reply *reply)
{
	int result;

	mutex_lock(&control->state_lock);
	if (dd_mode(control->base) == DD_MODE_FAIL)
		result = -EIO;
	else
		result = control->running ? answer_running(control, message, reply) : -EAGAIN;
	mutex_unlock(&control->state_lock);
	if (result == -EAGAIN)
		DMERR_LIMIT("%s: that message needs I/O, and the volume is suspended",
			    control->base->name);
	return result;
}

int dd_message(struct dd_control *control, unsigned int argc, char **argv, char *result,
	       unsigned int maxlen)
{
	struct dd_reply reply = { result, maxlen, 0 };
	struct dd_message message;
	const char *fault = dd_parse_message(argc, argv, &message);
	int err;

	dd_base_refresh_name(control->base);
	if (fault) {
		DMERR("%s: %s", control->base->name, fault);
		return -EINVAL;
	}
	err = check_kind(control, message.verb);
	if (err)
		return err;
	/* It overlays the words, which must not pass for an empty reply. */
	if (!message.content)
		dd_say(&reply, "%s", "");

	switch (message.verb) {
	case DD_MSG_STATS:
		dd_drops_await(control->meta);
		answer_stats(control, &reply);
		return 1;
	case DD_MSG_GET:
		answer_get(control, message.setting, &reply);
		return 1;
	case DD_MSG_UUID:
		dd_say(&reply, "%pUb\n", control->base->uuid);
		return 1;
	case DD_MSG_SECRET:
		answer_secret(control, &reply);
		return 1;
	case DD_MSG_CAUSE:
		answer_cause(control->base, &reply);
		return 1;
	case DD_MSG_INCIDENTS:
		answer_incidents(control->base, &reply);
		return 1;
	case DD_MSG_DAMAGE:
		dd_answer_damage(control, message.value, &reply);
		return 1;
	case DD_MSG_SIZES:
		answer_sizes(control, &reply);
		return 1;
	case DD_MSG_MEMBER:
		dd_drops_await(control->meta);
		dd_answer_member(control, &reply);
		return 1;
	case DD_MSG_STREAMS:
		answer_streams(control, &reply);
		return 1;
	case DD_MSG_HEAT:
		answer_heat(control, message.value, &reply);
		return 1;
	case DD_MSG_DISK:
	case DD_MSG_DISKS_KNOWN:
	case DD_MSG_DISARM:
		return answer_about_disks(control, &message);
	case DD_MSG_ARM:
		return dd_answer_arm(control, &message);
	case DD_MSG_SET:
		return dd_config_set(control, message.setting, message.value);
	default:
		return answer_with_io(control, &message, &reply);
	}
}
