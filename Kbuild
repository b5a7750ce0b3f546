# SPDX-License-Identifier: GPL-2.0-or-later
# Most of the time to compile a file goes into the kernel's headers, so each folder is compiled as one.
folders := $(notdir $(patsubst %/,%,$(sort $(dir $(wildcard $(src)/kernel/*/*.c)))))

obj-m := dm-dedup.o
dm-dedup-y := $(patsubst $(src)/%.c,%.o,$(sort $(wildcard $(src)/kernel/*.c))) $(folders:%=all-%.o)
ccflags-y := -I$(src)/include -I$(src)/kernel $(DEDUP_CFLAGS)
targets += $(folders:%=all-%.c)

filechk_folder = printf '\043include "$*/%s"\n' $(notdir $(sort $(wildcard $(src)/kernel/$*/*.c)))

$(folders:%=$(obj)/all-%.c): $(obj)/all-%.c: FORCE
	$(call filechk,folder)
