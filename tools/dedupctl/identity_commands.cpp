// SPDX-License-Identifier: GPL-2.0-or-later
#include "identity_commands.hpp"

#include <fmt/format.h>

#include "admin/identity.hpp"
#include "admin/locate.hpp"

namespace dedup {
namespace {

struct IdentityOptions {
  IdentityRequest request;
  std::string name;
};

ExitStatus run_rename(const IdentityOptions& options) {
  rename_volume(options.request, options.name);
  return ExitStatus::kSuccess;
}

ExitStatus run_new_uuid(const IdentityOptions& options) {
  return report(fmt::format("{}: Its UUID is now {}. It starts at boot once you have started it\n",
                            printable(options.request.subject.data), renew_uuid(options.request)));
}

ExitStatus run_destroy(const IdentityOptions& options) {
  return report(printable(devices_text(destroy_volume(options.request))) +
                ": Destroyed. Only the superblocks are erased, not the data blocks\n");
}

void add_force_flag(CLI::App& command, IdentityRequest& request) {
  command.add_flag("--force", request.force,
                   "Though another host left it running, or RAID or a cluster has it");
}

}  // namespace

void add_identity_commands(CLI::App& app, Action& action) {
  auto [rename, renaming] = add_command(
      app, action, "rename", "Give a running or stopped volume another name", run_rename);
  add_name(rename, renaming.request.subject.data);
  rename.add_option("NEW", renaming.name, "The new name")->required()->type_name("");
  add_metadata_option(rename, renaming.request.subject);
  add_force_flag(rename, renaming.request);
  rename.footer("Change /etc/fstab, and whatever else has the old name, yourself.");

  auto [renew, renewing] = add_command(
      app, action, "new-uuid", "Give a stopped copy of a volume a UUID of its own", run_new_uuid);
  add_plain_device_options(renew, renewing.request.subject);
  add_force_flag(renew, renewing.request);
  renew.footer("If it is interrupted, run it again with the same devices.");

  auto [destroy, destroying] = add_command(
      app, action, "destroy", "Stop a volume and erase it from its devices", run_destroy);
  add_name(destroy, destroying.request.subject.data);
  add_metadata_option(destroy, destroying.request.subject);
  add_yes_flag(destroy, destroying.request.yes);
  add_force_flag(destroy, destroying.request);
  destroy.footer("Asks first. Without a terminal it needs --yes.");
}

}  // namespace dedup
