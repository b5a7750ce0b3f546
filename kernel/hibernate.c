// SPDX-License-Identifier: GPL-2.0-or-later
/*
 * Hibernation. Devices run again after the image of memory is taken, so whatever a volume then wrote
 * by itself would be on the disk and not in the image. Only a device's callbacks come after all tasks
 * have frozen and before any disk has, so the module registers one that does nothing else.
 */
#include <linux/platform_device.h>
#include <linux/suspend.h>

#include "hibernate.h"
#include "registry.h"
#include "volume.h"

static struct platform_device *device;
/* These change only under the kernel's lock on sleep transitions. */
static bool hibernating;
static bool restored;

static int on_prepare(struct device *unused)
{
	return hibernating ? dd_registry_visit(dd_volume_freeze) : 0;
}

static int on_restore(struct device *unused)
{
	restored = true;
	return 0;
}

/* The disks work again, and no task has thawed yet. */
static void on_complete(struct device *unused)
{
	if (restored)
		dd_registry_visit(dd_volume_recheck);
	restored = false;
}

static int on_transition(struct notifier_block *unused, unsigned long event, void *data)
{
	hibernating = event == PM_HIBERNATION_PREPARE;
	if (event == PM_POST_HIBERNATION)
		dd_registry_visit(dd_volume_thaw);
	return NOTIFY_DONE;
}

static const struct dev_pm_ops operations = {
	.prepare = on_prepare,
	.restore = on_restore,
	.complete = on_complete,
};

static struct platform_driver driver = {
	.driver = { .name = KBUILD_MODNAME, .pm = &operations, .suppress_bind_attrs = true },
};

static struct notifier_block notifier = { .notifier_call = on_transition };

int dd_hibernation_init(void)
{
	int err;

	if (!IS_ENABLED(CONFIG_HIBERNATION))
		return 0;
	err = platform_driver_register(&driver);
	if (err)
		return err;
	device = platform_device_register_simple(KBUILD_MODNAME, PLATFORM_DEVID_NONE, NULL, 0);
	err = PTR_ERR_OR_ZERO(device) ?: register_pm_notifier(&notifier);
	if (err)
		dd_hibernation_exit();
	return err;
}

void dd_hibernation_exit(void)
{
	if (!IS_ENABLED(CONFIG_HIBERNATION))
		return;
	unregister_pm_notifier(&notifier);
	platform_device_unregister(device);
	platform_driver_unregister(&driver);
}
