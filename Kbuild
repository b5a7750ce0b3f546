# SPDX-License-Identifier: GPL-2.0-or-later
obj-m := dm-dedup.o
dm-dedup-y := $(patsubst $(src)/%.c,%.o,$(sort $(wildcard $(src)/kernel/*.c $(src)/kernel/*/*.c)))
ccflags-y := -I$(src)/include -I$(src)/kernel $(DEDUP_CFLAGS)
