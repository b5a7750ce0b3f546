// SPDX-License-Identifier: GPL-2.0-or-later
// The command line of `dedupctl cluster`. dedupctl knows it for its help and to refuse mistakes,
// and then leaves the work to dedupd, so that the program that starts volumes needs no more
// libraries.
#pragma once

#include <CLI/App.hpp>
#include <optional>

namespace dedup::cluster {

struct Options {
  std::string command;
  std::string subject;  // the first argument
  std::vector<std::string> endpoints;
  std::string ca_file;
  std::string certificate_file;
  std::string key_file;
  std::string hash = "auto";
  std::string catalog = "auto";
  std::string device;
  std::vector<std::string> metadata;
  std::optional<std::string> name;
  std::optional<std::string> size;
  std::string via;
  bool pool = false;
  bool force = false;
  bool json = false;
};

// Returns the command. `options` must live as long as `app`.
inline CLI::App& add_options(CLI::App& app, Options& options) {
  CLI::App& cluster =
      *app.add_subcommand("cluster", "Store equal blocks once across hosts that share a device");
  cluster.require_subcommand(1);
  const auto add = [&](const char* name, const char* subject, const char* about_subject,
                       const char* about) {
    CLI::App* command = cluster.add_subcommand(name, about);
    command->add_option(subject, options.subject, about_subject)->required()->type_name("");
    command->add_flag("--json", options.json, "Report as JSON");
    command->preparse_callback([&options, name](size_t) { options.command = name; });
    return command;
  };
  const auto add_text = [](CLI::App* command, const char* flag, auto& value, const char* type,
                           const char* about) {
    const auto is_given = [](const std::string& text) { return text.empty() ? "It is empty" : ""; };
    return command->add_option(flag, value, about)
        ->check(is_given)
        ->type_name(type)
        ->allow_extra_args(false);
  };
  const auto add_contact = [&](CLI::App* command, const char* about) {
    CLI::Option* etcd =
        add_text(command, "--etcd", options.endpoints, "URL,...", about)->delimiter(',');
    add_text(command, "--cacert", options.ca_file, "FILE",
             "The certificate of the authority that signed etcd's")
        ->needs(etcd);
    add_text(command, "--cert", options.certificate_file, "FILE", "A client certificate")
        ->needs(etcd);
    add_text(command, "--key", options.key_file, "FILE", "Its private key")->needs(etcd);
    return etcd;
  };
  const auto add_setup = [&](CLI::App* command) {
    add_contact(command, "etcd's endpoints")->required();
    command->add_flag("--force", options.force, "Destroy a filesystem, volume or partition table");
  };
  const auto add_fenced = [](CLI::App* command) {
    command->add_flag("--fenced")
        ->description("Your word that its host can write to neither of its devices")
        ->required()
        ->disable_flag_override();
  };

  CLI::App* init =
      add("init", "DEV", "The shared device", "Make a cluster with no members on a shared device");
  add_setup(init);
  add_text(init, "--hash", options.hash, "auto|sha256|xxhash64", "For all members; by default auto")
      ->transform(CLI::IsMember({"auto", "sha256", "xxhash64"}, CLI::ignore_case).description(""));
  add_text(init, "--catalog", options.catalog, "auto|exact|sampled",
           "Which fingerprints etcd keeps; auto samples them on a device of over 256 GiB")
      ->transform(CLI::IsMember({"auto", "exact", "sampled"}, CLI::ignore_case).description(""));

  CLI::App* join = add("join", "DEV", "The shared device",
                       "Make a member, or tell a stopped one how etcd is reached");
  add_text(join, "--metadata", options.metadata, "DEV", "The member's metadata device")
      ->required()
      ->expected(1);
  add_text(join, "--name", options.name, "NAME", "Store this name, and start the volume");
  add_text(join, "--size", options.size, "SIZE",
           "The logical size; by default what the shared device can hold");
  join->add_flag("--pool", options.pool, "Make it a pool, which holds disks: see dedupctl disk")
      ->excludes("--size");
  add_setup(join);

  add("status", "NAME", "A member that runs here",
      "Show the members, their space, and whether etcd is whole");
  CLI::App* catalog = add("catalog", "NAME", "A member that runs here",
                          "Change which fingerprints etcd keeps. This freezes the cluster until "
                          "every member has made a pass");
  add_text(catalog, "KIND", options.catalog, "exact|sampled", "All of them, or one in 256")
      ->required()
      ->transform(CLI::IsMember({"exact", "sampled"}, CLI::ignore_case).description(""));
  add("leave", "NAME", "A member that runs here",
      "Copy home what it borrows, and hand over what others hold");

  CLI::App* takeover = add("takeover", "HOST", "The dead host, or one member's UUID",
                           "Start a dead host's members here");
  add_fenced(takeover);
  add_text(takeover, "--device", options.device, "DEV",
           "The shared device, if it is not to be sought");
  add_text(takeover, "--metadata", options.metadata, "DEV",
           "A metadata device, likewise; may be repeated");
  add_contact(takeover, "etcd's endpoints, to replace what the members have stored");

  CLI::App* forget = add("forget", "MEMBER", "Its name, UUID or slot, as 3 or 'slot 3'",
                         "Give away a lost member's space, and with it its data");
  add_text(forget, "--via", options.via, "NAME", "Another member, which runs here")->required();
  add_fenced(forget);
  return cluster;
}

}  // namespace dedup::cluster
