// SPDX-License-Identifier: GPL-2.0-or-later
// The disks of a stopped pool, without the module. Nothing here writes.
#pragma once

#include "offline/check.hpp"
#include "pool/places.hpp"

namespace dedup::pool {

// Whatever state the map is in.
Table read_stopped_table(const Volume& volume);

// The rest give nothing for a volume that is no pool.

std::optional<Places> stopped_places(const Volume& volume);
// What is wrong with the table, and the data that it does not account for. Each says what to do.
std::vector<std::string> disk_faults(const Volume& volume);
// Visits a sentence for each range that the map or the record of bad blocks shows to be damaged, by
// its disk and its offset there.
void name_damaged_parts(const Volume& volume,
                        const std::function<void(DamageKind, std::string)>& visit);
// For the option --disk: DISK, DISK@SNAPSHOT, or what `disk recover` would call a disk. If a pool
// has none of that name, or none is given, the error says what it has.
std::optional<Area> stopped_part(const Volume& volume, const std::optional<std::string>& name);

}  // namespace dedup::pool
