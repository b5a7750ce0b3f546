/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Lets the volumes rest while the host hibernates. */
#ifndef DD_HIBERNATE_H
#define DD_HIBERNATE_H

int dd_hibernation_init(void);
void dd_hibernation_exit(void);

#endif
