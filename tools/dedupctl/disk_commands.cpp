// SPDX-License-Identifier: GPL-2.0-or-later
// disk, snapshot, rollback, send and receive.
#include <fmt/format.h>

#include "admin/autostart.hpp"
#include "base/error.hpp"
#include "commands.hpp"
#include "manage/disks.hpp"
#include "manage/listing.hpp"
#include "manage/recover.hpp"
#include "manage/snapshots.hpp"
#include "pool/devices.hpp"
#include "stream/receive.hpp"
#include "stream/send.hpp"

namespace dedup {
namespace {

using pool::Form;
using pool::Pool;
using pool::Subject;

struct DiskOptions {
  std::optional<std::string> subject;
  std::vector<std::string> words;
  std::string new_name;
  std::optional<std::string> size;
  std::optional<std::string> from;
  std::optional<std::string> image;
  std::optional<std::string> domain;
  std::optional<std::string> quota;
  std::optional<std::string> memory;
  bool snapshots = false;
  bool brief = false;
  bool yes = false;
  bool json = false;

  Subject parse(Form form) const { return pool::parse_subject(subject.value_or(""), form); }
};

Pool open_pool(const Subject& subject) {
  Pool pool(subject.pool, print_note);
  pool::revive_disks(pool);
  return pool;
}

uint64_t parse_quota(const std::string& text) {
  if (lower_case(text) == "none") return 0;
  const uint64_t blocks = parse_size(text, "The quota") / kBlockSize;
  if (blocks == 0) throw UsageError("A quota is 4K or more, or none");
  return blocks;
}

std::optional<std::string> domain_of(const DiskOptions& options) {
  if (!options.domain) return std::nullopt;
  if (*options.domain == "-") return "";
  pool::check_disk_name(*options.domain, "a domain");
  return options.domain;
}

// Takes the whole name, or leaves out POOL/ and perhaps DISK as being those of `near`.
Subject parse_beside(const Subject& near, const std::string& text, Form form) {
  std::string whole = text;
  if (form == Form::kSnapshot && whole.find_first_of("/@") == std::string::npos) whole = "@" + text;
  if (whole.starts_with('@')) whole = near.disk + whole;
  if (whole.find('/') == std::string::npos) whole = near.pool + "/" + whole;
  Subject subject = pool::parse_subject(whole, form);
  if (subject.pool != near.pool) {
    throw UsageError(
        fmt::format("'{}' is not in the pool {}: see dedupctl send and receive", text, near.pool));
  }
  if (form == Form::kSnapshot && subject.disk != near.disk)
    throw UsageError(fmt::format("'{}' is not a snapshot of {}/{}", text, near.pool, near.disk));
  return subject;
}

ExitStatus report_disk(Pool& pool, const std::string& name, bool json) {
  const pool::Listed disk = pool::list_disks(pool, name, false).front();
  if (json) return report(pool::disk_json(disk));
  const std::string title = disk.device.empty() ? disk.pool + "/" + disk.name : disk.device;
  return report(fmt::format("{}: {}\n", printable(title), blocks_text(disk.record.area.blocks)));
}

ExitStatus run_disk_create(const DiskOptions& options) {
  const Subject subject = options.parse(Form::kDisk);
  if (!options.size && !options.from && !options.image)
    throw UsageError("A new disk needs --size, --from or --import");
  pool::NewDisk wanted{.name = subject.disk, .image = options.image, .domain = domain_of(options)};
  if (options.size) pool::check_disk_size(*(wanted.blocks = parse_logical_size(*options.size)));
  if (options.from) wanted.from = parse_beside(subject, *options.from, Form::kEither).name();
  if (options.quota) wanted.quota = parse_quota(*options.quota);
  Pool pool = open_pool(subject);
  pool::create_disk(pool, wanted);
  return report_disk(pool, subject.disk, options.json);
}

ExitStatus run_disk_list(const DiskOptions& options) {
  std::vector<Subject> subjects;
  if (options.subject) {
    subjects.push_back(options.parse(Form::kEitherOrPool));
  } else {
    for (const RunningVolume& volume : RunningVolume::all()) {
      if (pool::is_pool(volume.statistics())) subjects.push_back({volume.name()});
    }
  }
  std::vector<pool::Listed> disks;
  bool is_whole = true;
  for (const Subject& subject : subjects) {
    const size_t before = disks.size();
    try {
      Pool pool = open_pool(subject);
      std::ranges::move(pool::list_disks(pool, subject.name(), !options.brief),
                        std::back_inserter(disks));
      pool.require_whole_table();
    } catch (const Error& error) {
      if (options.subject && disks.size() == before) throw;
      complain(error.what());
      is_whole = false;
    }
  }
  report(options.json ? pool::disks_json(disks, !options.brief)
                      : pool::disks_text(disks, !options.brief));
  return failure_if(!is_whole);
}

ExitStatus run_disk_resize(const DiskOptions& options) {
  const Subject subject = options.parse(Form::kDisk);
  const WantedSize size(options.size.value_or(""));
  Pool pool = open_pool(subject);
  pool::resize_disk(pool, subject.disk, size);
  return report_disk(pool, subject.disk, options.json);
}

ExitStatus run_disk_rename(const DiskOptions& options) {
  const Subject subject = options.parse(Form::kEither);
  const bool is_disk = subject.snapshot.empty();
  const Subject renamed =
      parse_beside(subject, options.new_name, is_disk ? Form::kDisk : Form::kSnapshot);
  Pool pool = open_pool(subject);
  pool::rename_disk(pool, subject.name(), is_disk ? renamed.disk : renamed.snapshot);
  return ExitStatus::kSuccess;
}

ExitStatus run_disk_set(const DiskOptions& options) {
  const Subject subject = options.parse(Form::kDisk);
  pool::DiskSettings settings;
  if (options.quota) settings.quota = parse_quota(*options.quota);
  for (const std::string& word : options.words) {
    const std::string pair = lower_case(word);
    if (pair.starts_with("quota=") && !settings.quota) {
      settings.quota = parse_quota(word.substr(word.find('=') + 1));
    } else if ((pair == "autostart=on" || pair == "autostart=off") && !settings.autostart) {
      settings.autostart = pair == "autostart=on";
    } else {
      throw UsageError(fmt::format(
          "'{}' is not understood: give quota=SIZE|none and autostart=on|off, each once", word));
    }
  }
  if (!settings.quota && !settings.autostart)
    throw UsageError("There is nothing to set: give quota=SIZE|none or autostart=on|off");
  Pool pool = open_pool(subject);
  pool::set_disk(pool, subject.disk, settings);
  return ExitStatus::kSuccess;
}

ExitStatus run_disk_start(const DiskOptions& options) {
  const Subject subject = options.parse(Form::kEitherOrPool);
  Pool pool = open_pool(subject);
  if (subject.disk.empty()) return failure_if(!pool::start_disks(pool));
  return report(printable(pool::start_disk(pool, subject.name())) + "\n");
}

ExitStatus run_disk_stop(const DiskOptions& options) {
  const Subject subject = options.parse(Form::kEitherOrPool);
  Pool pool = open_pool(subject);
  if (!subject.disk.empty()) {
    pool::stop_disk(pool, subject.name());
  } else {
    const Pool::Lock held = pool.lock();
    pool::stop_disks(find_mapped_device(pool.name()), false);
  }
  return ExitStatus::kSuccess;
}

ExitStatus run_disk_remove(const DiskOptions& options) {
  const Subject subject = options.parse(options.snapshots ? Form::kDisk : Form::kEither);
  Pool pool = open_pool(subject);
  pool::remove_disk(pool, subject.name(), options.snapshots, options.yes);
  return ExitStatus::kSuccess;
}

ExitStatus run_disk_recover(const DiskOptions& options) {
  Pool pool = open_pool({options.subject.value_or("")});
  std::vector<pool::Listed> found;
  for (const std::string& name : pool::recover_disks(pool, options.yes))
    found.push_back(pool::list_disks(pool, name, true).front());
  if (options.json) return report(pool::disks_json(found, true));
  return report(found.empty() ? "All the pool's data belongs to a disk or a snapshot\n"
                              : pool::disks_text(found, true));
}

ExitStatus run_snapshot(const DiskOptions& options) {
  std::vector<Subject> subjects;
  subjects.reserve(options.words.size());
  for (const std::string& word : options.words)
    subjects.push_back(pool::parse_subject(word, Form::kSnapshot));
  pool::check_snapshots(subjects);
  Pool pool = open_pool(subjects.front());
  pool::take_snapshots(pool, subjects);
  return ExitStatus::kSuccess;
}

ExitStatus run_rollback(const DiskOptions& options) {
  const Subject subject = options.parse(Form::kSnapshot);
  Pool pool = open_pool(subject);
  pool::roll_back(pool, subject, options.yes);
  return ExitStatus::kSuccess;
}

ExitStatus run_send(const DiskOptions& options) {
  const Subject subject = options.parse(Form::kSnapshot);
  stream::SendRequest request{subject.name()};
  if (options.from) request.base = parse_beside(subject, *options.from, Form::kSnapshot).name();
  if (request.base == request.snapshot) throw UsageError("--since names the snapshot itself");
  if (options.memory) request.memory = parse_size(*options.memory, "--memory");
  if (request.memory < 1 << 20) throw UsageError("--memory is 1M or more");
  if (isatty(STDOUT_FILENO) != 0)
    throw UsageError("Standard output is a terminal: send it to a file or a program");
  Pool pool = open_pool(subject);
  stream::send_snapshot(pool, request, stdout);
  return ExitStatus::kSuccess;
}

ExitStatus run_receive(const DiskOptions& options) {
  const Subject subject = options.parse(Form::kEither);
  stream::ReceiveRequest request{
      subject.disk, subject.snapshot, domain_of(options), {}, options.yes};
  if (options.quota) request.quota = parse_quota(*options.quota);
  if (isatty(STDIN_FILENO) != 0)
    throw UsageError("Standard input is a terminal: give it what dedupctl send writes");
  Pool pool = open_pool(subject);
  return report_disk(pool, stream::receive_snapshot(pool, request, STDIN_FILENO), options.json);
}

// `subject` is the first argument's name, which is also its form.
std::pair<CLI::App&, DiskOptions&> add_disk_command(CLI::App& parent, Action& action,
                                                    const char* name, const char* description,
                                                    ExitStatus (*run)(const DiskOptions&),
                                                    const std::string& subject, const char* about) {
  auto [command, options] = add_command(parent, action, name, description, run);
  add_optional(command, subject, options.subject, about)->required(run != run_disk_list);
  return {command, options};
}

void add_new_disk_options(CLI::App& command, DiskOptions& options) {
  add_optional(command, "--domain", options.domain,
               "A new disk shares data only with disks of this domain; - is the common one")
      ->type_name("NAME");
  add_optional(command, "--quota", options.quota, "The most data that a new disk may hold")
      ->type_name("SIZE");
  add_json_flag(command, options.json);
}

constexpr const char* kDiskForm = "POOL/DISK";
constexpr const char* kSnapshotForm = "POOL/DISK@SNAPSHOT";
constexpr const char* kEitherForm = "POOL/DISK, or POOL/DISK@SNAPSHOT";

void add_making_commands(CLI::App& disk, Action& action) {
  auto [create, creating] =
      add_disk_command(disk, action, "create", "Make a disk, and start it as /dev/mapper/POOL-DISK",
                       run_disk_create, "DISK", kDiskForm);
  add_optional(create, "--size", creating.size, "Up to 1P; by default that of its source")
      ->type_name("SIZE");
  add_optional(create, "--from", creating.from,
               "A disk or snapshot of the pool, whose data and domain it shares")
      ->type_name("DISK");
  add_optional(create, "--import", creating.image,
               "A raw image or a device to copy, with its holes")
      ->type_name("FILE")
      ->excludes("--from");
  add_new_disk_options(create, creating);

  auto [list, listing] = add_disk_command(
      disk, action, "list", "List disks and snapshots, and the space that they take", run_disk_list,
      "POOL", "A pool, or one of its disks or snapshots; by default every running pool");
  list.add_flag("--brief", listing.brief, "Without the space, which needs a walk of the map");
  add_json_flag(list, listing.json);
  list.footer("HOLDS is the data in it. EXCLUSIVE is what removing it alone would free.");

  auto [remove, removing] =
      add_disk_command(disk, action, "remove", "Destroy a disk or a snapshot, and free its space",
                       run_disk_remove, "DISK", kEitherForm);
  remove.add_flag("--snapshots", removing.snapshots, "Destroy the disk's snapshots too");
  add_yes_flag(remove, removing.yes);
  remove.footer("Asks first. Without a terminal it needs --yes.");

  auto [recover, recovering] =
      add_disk_command(disk, action, "recover", "Make disks of data whose records are damaged",
                       run_disk_recover, "POOL", "The pool");
  add_yes_flag(recover, recovering.yes);
  add_json_flag(recover, recovering.json);
}

void add_changing_commands(CLI::App& disk, Action& action) {
  auto [resize, resizing] = add_disk_command(disk, action, "resize", "Grow a disk, also in use",
                                             run_disk_resize, "DISK", kDiskForm);
  add_optional(resize, "--size", resizing.size, "The new size, or +SIZE to add")
      ->type_name("SIZE")
      ->required();
  add_json_flag(resize, resizing.json);

  auto [rename, renaming] =
      add_disk_command(disk, action, "rename", "Give a disk or a snapshot another name",
                       run_disk_rename, "DISK", kEitherForm);
  rename.add_option("NEW", renaming.new_name, "The new name")->required()->type_name("");

  auto [set, setting] = add_disk_command(disk, action, "set", "Change a disk's quota or its start",
                                         run_disk_set, "DISK", kDiskForm);
  set.add_option("PROPERTY", setting.words, "quota=SIZE|none, or autostart=on|off")->type_name("");
  add_optional(set, "--quota", setting.quota, "The same as quota=SIZE")->type_name("SIZE");

  add_disk_command(disk, action, "start", "Start a disk, or a snapshot as a read-only device",
                   run_disk_start, "DISK",
                   "POOL/DISK, POOL/DISK@SNAPSHOT, or POOL for all that start with it");
  add_disk_command(disk, action, "stop", "Take away a disk's or a snapshot's device", run_disk_stop,
                   "DISK", "POOL/DISK, POOL/DISK@SNAPSHOT, or POOL for all");
}

void add_stream_commands(CLI::App& app, Action& action) {
  auto [send, sending] =
      add_disk_command(app, action, "send", "Write a snapshot to standard output, as a stream",
                       run_send, "SNAPSHOT", kSnapshotForm);
  add_optional(send, "--since", sending.from, "Only its difference from this snapshot of the disk")
      ->type_name("@SNAPSHOT");
  add_optional(send, "--memory", sending.memory,
               "At most this much to know repeated blocks by; by default 256M")
      ->type_name("SIZE");

  auto [receive, receiving] = add_disk_command(
      app, action, "receive", "Make a snapshot of a stream, and give its disk that content",
      run_receive, "DISK", "POOL/DISK, or POOL/DISK@SNAPSHOT to give the snapshot another name");
  receive.add_flag("-y,--yes", receiving.yes, "Replace content of the disk that no snapshot has");
  add_new_disk_options(receive, receiving);
  receive.footer("A stream that is cut short, damaged or for another base changes nothing.");
}

}  // namespace

void add_disk_commands(CLI::App& app, Action& action) {
  CLI::App& disk = *app.add_subcommand("disk", "Make, list, change and remove a pool's disks");
  disk.require_subcommand(1);
  add_making_commands(disk, action);
  add_changing_commands(disk, action);

  auto [snapshot, taking] =
      add_command(app, action, "snapshot", "Take snapshots of disks, at one instant", run_snapshot);
  snapshot.add_option("SNAPSHOT", taking.words, kSnapshotForm)->required()->type_name("");
  snapshot.footer("The disks may be in use. A mounted filesystem is frozen for that instant.");

  auto [rollback, going_back] =
      add_disk_command(app, action, "rollback", "Give a disk the content of one of its snapshots",
                       run_rollback, "SNAPSHOT", kSnapshotForm);
  add_yes_flag(rollback, going_back.yes);
  rollback.footer("The disk must not be open. Asks first. Without a terminal it needs --yes.");

  add_stream_commands(app, action);
}

}  // namespace dedup
