// SPDX-License-Identifier: GPL-2.0-or-later
#include "volume.h"

/* Slots that one heat message looks at. */
#define HEAT_STEPS 65536

void dd_say(struct dd_reply *reply, const char *format, ...)
{
	va_list args;

	va_start(args, format);
	reply->length += vscnprintf(reply->text + reply->length, reply->size - reply->length,
				    format, args);
	va_end(args);
}

bool dd_reply_has_room(struct dd_reply *reply, unsigned int lines)
{
	const unsigned int room = (lines + 1) * DD_LINE_ROOM;

	if (reply->length + room < reply->size)
		return true;
	if (!reply->length)
		dd_say(reply, "%*s", room, "");
	return false;
}

static void answer_stats(struct dd_volume *vol, struct dd_reply *reply)
{
	char text[DD_VALUE_SIZE];
	unsigned int i;

	for (i = 0; i < DD_COUNTER_COUNT; i++) {
		dd_stat_print(vol, i, text);
		dd_say(reply, "%s %s\n", dd_counters[i].key, text);
	}
}

static void answer_get(struct dd_volume *vol, int only, struct dd_reply *reply)
{
	char asked[DD_VALUE_SIZE], in_force[DD_VALUE_SIZE];
	int i;

	for (i = 0; i < DD_SETTING_COUNT; i++) {
		enum dd_source source;
		u64 value;

		if (only >= 0 && i != only)
			continue;
		source = dd_config_get(vol, i, &value);
		dd_setting_print(i, value, asked);
		dd_setting_print(i, dd_setting(vol, i), in_force);
		dd_say(reply, "%s %s %s %s\n", dd_settings[i].key, asked, dd_source_names[source],
		       in_force);
	}
}

static void answer_streams(struct dd_volume *vol, struct dd_reply *reply)
{
	u64 values[DD_STREAM_COUNTER_COUNT];
	char label[2 * DD_LABEL_SIZE];
	unsigned int stream, i;

	for (stream = 0; stream < DD_STREAMS; stream++) {
		const struct dd_range range = dd_stream_range(vol, stream);
		const bool named = stream >= DD_SLICES;

		dd_stream_counters_of(vol, stream, values);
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
static void answer_heat(struct dd_volume *vol, u64 slot, struct dd_reply *reply)
{
	unsigned int step;
	struct dd_heat heat;

	for (step = 0; step < HEAT_STEPS && dd_reply_has_room(reply, 1); step++, slot++) {
		if (!dd_heat_drain(vol, slot, &heat)) {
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
static void answer_secret(struct dd_volume *vol, struct dd_reply *reply)
{
	const u8 *secret = vol->header.super.notes.secret;

	if (memchr_inv(secret, 0, DD_SECRET_SIZE))
		dd_say(reply, "%*phN\n", DD_SECRET_SIZE, secret);
	else
		dd_say(reply, "none\n");
}

static int answer_cluster(struct dd_volume *vol, const struct dd_message *message,
			  struct dd_reply *reply)
{
	if (!vol->geo.member) {
		DMERR("%s: The volume is no member of a cluster", vol->name);
		return -EINVAL;
	}
	if (message->verb == DD_MSG_GROUPS)
		return dd_answer_groups(vol, message, reply);
	if (!dd_is_writable(vol))
		return -EROFS;
	if (message->verb == DD_MSG_GRANT)
		return dd_answer_grant(vol, message);
	return dd_answer_ledger(vol, message, reply);
}

static int answer_running(struct dd_volume *vol, const struct dd_message *message,
			  struct dd_reply *reply)
{
	const enum dd_verb verb = message->verb;

	if (verb == DD_MSG_MAP || verb == DD_MSG_CHANGED || verb == DD_MSG_FINGERPRINTS ||
	    verb == DD_MSG_VERIFY)
		return dd_answer_walk(vol, message, reply);
	if (verb >= DD_MSG_GROUPS && verb <= DD_MSG_RELEASE)
		return answer_cluster(vol, message, reply);
	if (verb == DD_MSG_SCRUB)
		return dd_answer_scrub(vol, message, reply);
	if (verb == DD_MSG_VERIFIED)
		return dd_answer_verified(vol, &message->verified);
	if (!dd_is_writable(vol))
		return -EROFS;
	/* `blockdev --setro` promises that what is read stays the same. */
	if ((verb == DD_MSG_CLONE || verb == DD_MSG_GROW) && bdev_read_only(dm_disk(vol->md)->part0))
		return -EROFS;

	switch (verb) {
	case DD_MSG_RENAME:
		return dd_super_rename(vol, message->name);
	case DD_MSG_UNSET:
		return dd_config_unset(vol, message->setting);
	case DD_MSG_STORE:
		return dd_config_store(vol, message->setting, message->value);
	case DD_MSG_RANGE_ADD:
		return dd_range_add(vol, &message->range);
	case DD_MSG_RANGE_REMOVE:
		return dd_range_remove(vol, message->range.label);
	case DD_MSG_COMMIT:
		dd_commit_wait(vol);
		return dd_is_writable(vol) ? 0 : -EIO;
	case DD_MSG_MOMENT:
		dd_changes_advance(vol);
		dd_say(reply, "%llu %u\n", vol->changes.history, vol->changes.generation);
		return 1;
	case DD_MSG_GROW:
		return dd_grow_plan(vol, &message->sizes);
	case DD_MSG_CLONE:
		return dd_answer_clone(vol, message, reply);
	case DD_MSG_SHARE:
		return dd_answer_share(vol, message, reply);
	default:
		return dd_answer_walk(vol, message, reply);
	}
}

static int answer_with_io(struct dd_volume *vol, const struct dd_message *message,
			  struct dd_reply *reply)
{
	int result;

	mutex_lock(&vol->state_lock);
	if (dd_mode(vol) == DD_MODE_FAIL)
		result = -EIO;
	else
		result = vol->running ? answer_running(vol, message, reply) : -EAGAIN;
	mutex_unlock(&vol->state_lock);
	if (result == -EAGAIN)
		DMERR_LIMIT("%s: that message needs I/O, and the volume is suspended", vol->name);
	return result;
}

int dd_message(struct dd_volume *vol, unsigned int argc, char **argv, char *result,
	       unsigned int maxlen)
{
	struct dd_reply reply = { result, maxlen, 0 };
	struct dd_message message;
	const char *fault = dd_parse_message(argc, argv, &message);

	if (fault) {
		DMERR("%s: %s", vol->name, fault);
		return -EINVAL;
	}
	/* It overlays the words, which must not pass for an empty reply. */
	dd_say(&reply, "%s", "");

	switch (message.verb) {
	case DD_MSG_STATS:
		answer_stats(vol, &reply);
		return 1;
	case DD_MSG_GET:
		answer_get(vol, message.setting, &reply);
		return 1;
	case DD_MSG_UUID:
		dd_say(&reply, "%pUb\n", vol->uuid);
		return 1;
	case DD_MSG_SECRET:
		answer_secret(vol, &reply);
		return 1;
	case DD_MSG_CAUSE:
		dd_answer_cause(vol, &reply);
		return 1;
	case DD_MSG_DAMAGE:
		dd_answer_damage(vol, message.value, &reply);
		return 1;
	case DD_MSG_SIZES:
		dd_say(&reply, "%llu %llu %llu\n", READ_ONCE(vol->geo.logical_blocks),
		       READ_ONCE(vol->geo.data_blocks), READ_ONCE(vol->geo.metadata_blocks));
		return 1;
	case DD_MSG_MEMBER:
		dd_answer_member(vol, &reply);
		return 1;
	case DD_MSG_STREAMS:
		answer_streams(vol, &reply);
		return 1;
	case DD_MSG_HEAT:
		answer_heat(vol, message.value, &reply);
		return 1;
	case DD_MSG_SET:
		return dd_config_set(vol, message.setting, message.value);
	default:
		return answer_with_io(vol, &message, &reply);
	}
}
