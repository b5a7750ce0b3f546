/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Visits the map's pages in order, as they are in memory, and reads neighbours together. */
#ifndef DD_SURVEY_H
#define DD_SURVEY_H

#include "upkeep/state.h"

struct dd_survey {
	struct dd_upkeep *upkeep;
	u64 first;		/* the logical blocks whose pages it visits */
	u64 end;
	unsigned int floor;	/* the lowest level of those */
	/*
	 * It leaves out a leaf that it knows by its summary, and a page that cannot be read, which is
	 * then no error and makes it @incomplete.
	 */
	bool gentle;
	bool incomplete;
	/* An error ends the survey. The second comes after each few pages of the floor. */
	int (*visit)(struct dd_survey *survey, struct dd_page *page);
	int (*pause)(struct dd_survey *survey, u64 reached);
};

/* For the upkeep's thread. Gives -EINTR once that is to stop. The root is not visited. */
int dd_survey(struct dd_survey *survey);

#endif
