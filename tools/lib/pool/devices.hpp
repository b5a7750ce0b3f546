// SPDX-License-Identifier: GPL-2.0-or-later
// The dm-linear devices that show a pool's disks and snapshots.
#pragma once

#include "pool/pool.hpp"

namespace dedup::pool {

// Their names, by the ids of their records. It reads no device.
using Started = std::map<uint64_t, std::string>;

Started started_devices(dev_t pool);

// Throws if it is the device mapper's, can be written, and is open in another program too.
void require_only_opener(const FileDevice& device);

// These are for a holder of the pool's lock.

// Throws unless a device for it could be started.
void check_device_name(const Pool& pool, const Record& record);
// The same for a record that is about to be renamed, and for its snapshots, if they are started.
void check_device_names(const Pool& pool, const Record& renamed);
// Does nothing if it is started. Returns the device's path.
std::string start_device(const Pool& pool, const Record& record, const Started& started);
// Throws if it is open. Returns whether it was started.
bool stop_device(const Pool& pool, const Record& record);
void require_closed(const Pool& pool, const Record& record);
// Gives a started one its record's size.
void reload_device(const Pool& pool, const Record& record);
// Gives each the name that the table and the pool's name call for.
void rename_devices(const Pool& pool);

// The rest take that lock if they need it.

// Resumes or starts the disks that a killed command has left paused or stopped.
void revive_disks(Pool& pool);
// What follows a pool's start: starts its disks, and removes leftovers. One disk's trouble holds up
// no other. Returns false if there was any, which has then been noted.
bool start_disks(Pool& pool);
// Stops them all, or none if one is open. With `for_good`, also none if the pool is open otherwise.
// Any other device of the mapper's is left alone.
void stop_disks(const mapper::Device& pool, bool for_good);
// Throws if a command is at work on the pool, or a disk's device could not follow its new name.
void check_pool_rename(const mapper::Device& pool, const std::string& name);

}  // namespace dedup::pool
