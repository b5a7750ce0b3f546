/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Where a write starts. It does so in its submitter's thread, which is thus held back by the device's
 * own queue, and keeps a stream in order. Two kinds start a little later:
 *
 * One that others may continue is held in its submitter's plug, and merged with them.
 *
 * A caller who keeps several short writes in flight is limited by its own CPU, so those go to that
 * CPU's pump, which runs wherever there is time and sends them below in batches.
 */
#ifndef DD_START_H
#define DD_START_H

#include "request/request.h"

int dd_pumps_create(struct dd_io *io);
/* From map(), where it may wait for admission. The piece is set. */
void dd_write_start(struct dd_request *req);
/* For every request, as it ends. */
void dd_write_end(struct dd_request *req);

#endif
