/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Reads are remapped, unless the read cache has or wants them. The bio's end unlocks them. */
#ifndef DD_READ_H
#define DD_READ_H

#include "request/request.h"

/* Never waits. */
int dd_read_map(struct dd_request *req);

#endif
