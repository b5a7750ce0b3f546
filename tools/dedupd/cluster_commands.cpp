// SPDX-License-Identifier: GPL-2.0-or-later
#include "cluster_commands.hpp"

#include <fcntl.h>
#include <fmt/format.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "admin/scan_devices.hpp"
#include "admin/setup.hpp"
#include "base/text.hpp"
#include "cluster/attachment.hpp"
#include "cluster/leave.hpp"
#include "cluster/membership.hpp"
#include "cluster/round.hpp"
#include "cluster_status.hpp"
#include "daemon/foreground.hpp"
#include "disk/volume.hpp"
#include "etcd/contact.hpp"
#include "live/running.hpp"
#include "pool/table.hpp"

namespace dedup::cluster {
namespace {

void tell(const Options& options, const Json& object, const std::string& sentence) {
  if (options.json) return print_json(object);
  fmt::print("{}\n", printable(sentence));
}

void warn(const std::string& message) { fmt::print(stderr, "dedupctl: {}\n", printable(message)); }

// dedupd has another working folder. Links are kept, since certificates are renewed through them.
std::string readable_path(const std::string& path) {
  if (path.empty()) return path;
  if (!FileDescriptor(open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK))) {
    const int code = errno;
    throw SystemError(code, path + ": Cannot read it");
  }
  return std::filesystem::absolute(path);
}

Contact contact_from(const Options& options) {
  Contact contact{options.endpoints, options.ca_file, options.certificate_file, options.key_file};
  for (std::string& endpoint : contact.endpoints) {
    if (endpoint.ends_with('/')) endpoint.pop_back();
  }
  contact.check();
  for (std::string* path : {&contact.ca_file, &contact.certificate_file, &contact.key_file}) {
    *path = readable_path(*path);
  }
  return contact;
}

pass::Primitives running(const std::string& name) {
  return pass::Primitives(RunningVolume::open(name).name());
}

void supply_started(const std::string& name) {
  const pass::Primitives volume(name);
  pass::Foreground foreground(volume);
  foreground.take_volume();
  const RoundReport report = run_supply(Attachment(volume).member());
  if (report.frozen) warn(*report.frozen);
  if (report.groups.exhausted) warn(name + ": The shared device has no free group left");
}

std::optional<CatalogKind> chosen_catalog(const Options& options) {
  for (const CatalogKind kind : {CatalogKind::kExact, CatalogKind::kSampled}) {
    if (options.catalog == catalog_name(kind)) return kind;
  }
  return std::nullopt;
}

int run_init(const Options& options) {
  Etcd etcd(contact_from(options));
  FileDevice device(options.subject, Access::kWrite);
  const dd_header label =
      plan_cluster(device, hashes_by_name().at(options.hash), chosen_catalog(options));
  if (!options.force) prepare_device(device, false);
  // Nothing is destroyed unless etcd answers.
  etcd.get(Keys(label.super).era());
  if (options.force) prepare_device(device, true);
  create_cluster(device, label, etcd);
  const uint64_t blocks = __le64_to_cpu(label.super.data_blocks);
  const char* catalog = catalog_name(catalog_of(label.super));
  tell(options,
       {{"cluster", uuid_text(label.super)},
        {"groups", blocks / kGroupBlocks},
        {"catalog", catalog}},
       fmt::format("{}: The cluster {}, of {}. Its catalog is {}. Go on with dedupctl cluster join",
                   device.name(), uuid_text(label.super), blocks_text(blocks), catalog));
  return 0;
}

int run_catalog(const Options& options) {
  Attachment attachment(running(options.subject));
  Member& member = attachment.member();
  change_catalog(attachment.shared_device(), member.etcd,
                 chosen_catalog(options).value_or(CatalogKind::kExact));
  tell(options, {{"cluster", uuid_text(member.shared.label())}, {"catalog", options.catalog}},
       fmt::format("{}: The cluster's catalog is now {}. It is frozen until dedupd or optimize has "
                   "run on every member",
                   member.volume.name(), options.catalog));
  return 0;
}

// The superblock, if the device is that of one of this cluster's members.
std::optional<dd_super> member_on(const BlockDevice& metadata, const Slots& shared) {
  const HeaderProbe probe = probe_header(metadata);
  const bool is_member = probe.fault == nullptr && (probe.copies_with_magic & 1) != 0 &&
                         dd_pairing_fault(&shared.label(), &probe.header.super) == nullptr;
  return is_member ? std::optional(probe.header.super) : std::nullopt;
}

dd_super join_devices(const Options& options, const DevicePaths& paths) {
  const Contact contact = contact_from(options);
  FormatOptions format{.name = options.name.value_or(""), .pool = options.pool};
  if (options.name) check_name(*options.name);
  if (options.size) format.logical_blocks = parse_logical_size(*options.size);
  Etcd etcd(contact);
  const Devices devices(paths, Access::kShare, Access::kWrite);
  Slots shared(*devices.data);
  if (options.name) check_startable(devices, {*options.name});

  const std::optional<dd_super> known = member_on(*devices.metadata, shared);
  if (known && !options.force) {
    if ((options.name && *options.name != known->name) ||
        (format.logical_blocks && *format.logical_blocks != __le64_to_cpu(known->logical_blocks))) {
      throw Error(devices.metadata->name() +
                  ": It is a member already, of another name or size: leave out --name and --size");
    }
    if (options.pool && !pool::is_pool(*known))
      throw Error(devices.metadata->name() +
                  ": It is a member already, and no pool: leave out --pool");
    rejoin(shared, *devices.metadata, *known, contact, etcd, Host::current());
    return *known;
  }
  const Slot slot = known ? shared.read()[__le64_to_cpu(known->slot)] : Slot();
  if (known && (slot.damaged || slot.is_taken_by(to_uuid(known->uuid)))) {
    throw Error(devices.metadata->name() +
                ": It is a member still, and may be running on another host: see dedupctl cluster "
                "leave and forget");
  }

  format.sector_size = choose_sector_size(devices, std::nullopt);
  const dd_header planned = plan_member(shared, *devices.metadata, format);
  if (!options.force) prepare_device(*devices.metadata, false);
  const auto clear = [&] { prepare_device(*devices.metadata, options.force); };
  return join(shared, *devices.metadata, planned, contact, etcd, Host::current(), clear).super;
}

int run_join(const Options& options) {
  const DevicePaths paths{options.subject, options.metadata.front()};
  const dd_super member = join_devices(options, paths);
  tell(options,
       {{"uuid", uuid_text(member)},
        {"name", member.name},
        {"slot", __le64_to_cpu(member.slot)},
        {"cluster", uuid_text(to_uuid(member.cluster))}},
       fmt::format("{}: The member {} of the cluster {}", options.metadata.front(),
                   options.name.value_or(uuid_text(member)), uuid_text(to_uuid(member.cluster))));
  if (!options.name) return 0;
  if (const auto warning = start_volume(paths, {*options.name})) throw Error(*warning);
  supply_started(*options.name);
  return 0;
}

int run_leave(const Options& options) {
  Attachment attachment(running(options.subject));
  const pass::Primitives& volume = attachment.member().volume;
  Departure departure{.vacated = true};
  if (attachment.member().state() != DD_SLOT_VACANT) {
    pass::Foreground foreground(volume, "Copying home");
    departure = leave(attachment.member(), foreground.take_volume(), foreground);
  }
  tell(options,
       {{"name", volume.name()},
        {"copied_blocks", departure.copied_blocks},
        {"returned_groups", departure.returned_groups},
        {"vacated", departure.vacated}},
       fmt::format("{}: Copied {} home, and gave up {} groups. {}", volume.name(),
                   blocks_text(departure.copied_blocks), departure.returned_groups,
                   departure.vacated
                       ? "It holds no data and is no member any more: stop it"
                       : "It shares nothing now, and goes on in the groups that it has"));
  return 0;
}

// Returns its superblock, if it is the fenced host's. It is then this host's.
std::optional<dd_super> claim_member(const DevicePaths& paths, const std::string& fenced,
                                     const std::optional<Contact>& contact) {
  const Devices seen(paths, Access::kShare, Access::kPeek);
  Slots shared(*seen.data);
  // An old copy does not start, but only the member's own host can repair it.
  const dd_super member = Volume(seen, {.different_ages = true}).header().super;
  const Slot slot = shared.read()[__le64_to_cpu(member.slot)];
  if (!slot.damaged && !slot.is_taken_by(to_uuid(member.uuid))) return std::nullopt;
  if (contact) contact_page(member, *contact);
  std::optional<Etcd> etcd;
  try {
    etcd.emplace(contact ? *contact : read_contact(*seen.metadata, member));
    const View view(shared, *etcd);
    if (!is_named_by(view, member, fenced)) {
      if (const auto advice = advice_if_hostless(view, member)) warn(*advice);
      return std::nullopt;
    }
  } catch (const Error& error) {
    if (slot.damaged || is_named_by(slot, member, fenced)) throw;
    warn(fmt::format("Passing over {}: {}", seen.metadata->name(), error.what()));
    return std::nullopt;
  }
  const Devices devices(paths, Access::kShare, Access::kWrite);
  if (member.name[0] != 0) check_startable(devices, {member.name});
  take_over(shared, member, *etcd, Host::current(), fenced);
  if (contact) write_contact(*devices.metadata, member, *contact);
  return member;
}

// A snapshot of a metadata device looks like the device, and starting from it would harm others.
// Only one from an earlier run can be told by its age.
std::vector<DevicePaths> one_for_each_member(const std::vector<DevicePaths>& found) {
  std::vector<std::pair<std::string, bool>> seen;  // each one's UUID, and whether it is of one age
  for (const DevicePaths& paths : found) {
    const Devices devices(paths, Access::kPeek);
    const Volume volume(devices, {.different_ages = true});
    seen.emplace_back(uuid_text(volume.header().super), volume.older() == Older::kNeither);
  }
  std::vector<DevicePaths> chosen;
  std::map<std::string, const DevicePaths*> by_uuid;
  for (size_t i = 0; i < found.size(); ++i) {
    const auto& [uuid, is_current] = seen[i];
    if (!is_current && std::ranges::count(seen, std::pair(uuid, true)) != 0) continue;
    const auto [first, is_new] = by_uuid.emplace(uuid, &found[i]);
    if (!is_new) {
      throw Error(
          fmt::format("The member {} seems to be on both {}, {} and {}, {}: choose with --device "
                      "and --metadata",
                      uuid, found[i].data, found[i].metadata.value_or(""), first->second->data,
                      first->second->metadata.value_or("")));
    }
    chosen.push_back(found[i]);
  }
  return chosen;
}

std::vector<DevicePaths> candidates_for_takeover(const Options& options) {
  std::vector<DevicePaths> found;
  for (const std::string& device :
       options.device.empty() ? find_shared_devices() : std::vector{options.device}) {
    FileDevice file(device, Access::kPeek);
    const Slots shared(file);
    for (const std::string& metadata : options.metadata.empty()
                                           ? find_metadata_devices(to_uuid(shared.label().uuid))
                                           : options.metadata) {
      if (!options.device.empty() || member_on(FileDevice(metadata, Access::kPeek), shared))
        found.push_back({device, metadata});
    }
  }
  for (const std::string& metadata : options.metadata) {
    if (std::ranges::any_of(found,
                            [&](const DevicePaths& paths) { return paths.metadata == metadata; }))
      continue;
    throw Error(metadata +
                ": This is the metadata device of no member of a cluster whose shared device was "
                "found: see dedupctl info, and --device");
  }
  return one_for_each_member(found);
}

int run_takeover(const Options& options) {
  const auto contact =
      options.endpoints.empty() ? std::nullopt : std::optional(contact_from(options));
  Json members = Json::array();
  std::vector<std::string> started;
  bool failed = false;
  const auto attempt = [&](const std::function<void()>& work) {
    try {
      work();
    } catch (const Error& error) {
      warn(error.what());
      failed = true;
    }
  };
  const auto bring_up = [&](const DevicePaths& paths) {
    const std::optional<dd_super> member = claim_member(paths, options.subject, contact);
    if (!member) return;
    const std::string name = member->name;
    members.push_back({{"uuid", uuid_text(*member)},
                       {"name", name},
                       {"metadata", paths.metadata.value_or("")},
                       {"started", false}});
    if (!name.empty()) {
      const auto warning = start_volume(paths, {name});
      members.back()["started"] = true;
      if (warning) throw Error(*warning);
      started.push_back(name);
    }
    if (options.json) return;
    tell(options, {},
         name.empty() ? paths.metadata.value_or("") + ": It is this host's now: see dedupctl start"
                      : "/dev/mapper/" + name + ": It runs on this host now");
  };
  for (const DevicePaths& paths : candidates_for_takeover(options))
    attempt([&] { bring_up(paths); });
  // This waits for a recount, so all are serving first.
  for (const std::string& name : started) attempt([&] { supply_started(name); });
  if (members.empty() && !failed) {
    throw Error(
        fmt::format("No metadata device here is that of a member with the host or UUID '{}': see "
                    "dedupctl info on the shared device, and --metadata",
                    options.subject));
  }
  if (options.json) print_json({{"members", members}});
  return failed ? 1 : 0;
}

// By the slot's number, since a damaged slot and a restored etcd may not know who is in it.
void refuse_running_member(const Slots& shared, unsigned slot) {
  for (const RunningVolume& running : RunningVolume::all()) {
    const auto membership = parse_membership(pass::Primitives(running.name()).send("member"));
    if (!membership || membership->slot != slot) continue;
    FileDevice device(running.devices().data, Access::kPeek);
    if (to_uuid(Slots(device).label().uuid) != to_uuid(shared.label().uuid)) continue;
    throw Error(running.name() + ": It is running on this host: see dedupctl cluster leave");
  }
}

int run_forget(const Options& options) {
  Attachment attachment(running(options.via));
  Member& via = attachment.member();
  const View view(via.shared, via.etcd);
  const unsigned slot = find_slot(view, options.subject);
  const Uuid uuid = view.described(slot).uuid;
  refuse_running_member(via.shared, slot);
  forget(via, slot);
  tell(options, {{"slot", slot}, {"uuid", uuid == Uuid{} ? Json() : Json(uuid_text(uuid))}},
       options.subject + ": Forgotten. The next passes free its space");
  return 0;
}

}  // namespace

int run_command(const Options& options) {
  if (options.command == "init") return run_init(options);
  if (options.command == "join") return run_join(options);
  if (options.command == "catalog") return run_catalog(options);
  if (options.command == "leave") return run_leave(options);
  if (options.command == "takeover") return run_takeover(options);
  if (options.command == "forget") return run_forget(options);
  return print_status(Attachment(running(options.subject)).member(), options.json) ? 0 : 1;
}

}  // namespace dedup::cluster
