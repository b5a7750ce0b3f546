/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Discards and write-zeroes unmap a leaf at a time, and skip what has no leaf. */
#ifndef DD_DISCARD_H
#define DD_DISCARD_H

#include "request/state.h"

void dd_trim_init(struct dd_trim *trim);
/* The work that finds the next piece, locks it and discards it. */
void dd_discard_run(struct work_struct *work);

#endif
