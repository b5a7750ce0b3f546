// SPDX-License-Identifier: GPL-2.0-or-later
#include "control/reply.h"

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
