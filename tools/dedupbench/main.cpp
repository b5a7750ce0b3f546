// SPDX-License-Identifier: GPL-2.0-or-later
// dedupbench: verified workloads with duplicates, for any block device.
#include <fmt/format.h>

#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>
#include <algorithm>
#include <chrono>
#include <csignal>
#include <iostream>

#include "base/error.hpp"
#include "base/text.hpp"
#include "generate.hpp"
#include "record.hpp"
#include "replay.hpp"
#include "summary.hpp"
#include "synthetic.hpp"
#include "victim.hpp"

namespace dedup::bench {
namespace {

constexpr uint64_t kMostSyntheticRequests = 5'000'000;
constexpr uint64_t kDefaultSpanBlocks = 4 << 20;
constexpr uint64_t kDefaultMovedBlocks = 1 << 18;

std::atomic<bool> stop_requested;

struct Arguments {
  std::string device;
  std::string size;
  std::string request = "4K";
  std::string access = "sequential";
  std::string only;
  std::vector<std::string> claimed;
  unsigned depth = 0;
  bool flat_out = false;
  bool read_back = false;
  bool json = false;
  bool yes = false;
  RecordOptions record;
  ReplayOptions replay;
  GenerateOptions generate;
  SyntheticOptions synthetic;
};

// CLI11's own ranges let "nan" through, and read "010" as octal.
CLI::Validator between(double least, double most) {
  const auto check = [=](std::string& text) -> std::string {
    char* end = nullptr;
    const double value = std::strtod(text.c_str(), &end);
    if (text.empty() || *end != 0 || !(value >= least && value <= most)) {
      return fmt::format("'{}' is not a number from {} to {}", text, least, most);
    }
    text = fmt::format("{}", value);
    return "";
  };
  return {check, ""};
}

template <typename Number>
CLI::Option* add_number(CLI::App& command, const char* name, Number& value, double least,
                        double most, const char* help) {
  return command.add_option(name, value, help)->transform(between(least, most))->type_name("N");
}

void add_run_options(CLI::App& command, Arguments& given) {
  command.add_option("DEVICE", given.device, "Is overwritten. Without it, describe the workload");
  add_number(command, "--depth", given.depth, 1, 1024,
             "Most requests in flight; default 32 flat out, else 256");
  command.add_option("--only", given.only, "Run one phase; the other takes the same arguments")
      ->transform(CLI::IsMember({"set-up", "measure"}, CLI::ignore_case));
  command.add_flag("--read-back", given.read_back, "At the end, verify all that was written");
  command.add_flag("--json", given.json, "Report in JSON");
  command.add_flag("--yes", given.yes, "Do not ask before overwriting the device");
}

template <typename Options>
void add_made_options(CLI::App& command, Arguments& given, Options& options) {
  command.add_option("--size", given.size, "The space to use; default the device's, or 16G");
  add_number(command, "--rate", options.rate, 0.01, 1e9, "Requests a second; default flat out");
  add_number(command, "--seed", options.seed, 0, 1e15, "Picks addresses and content; default 1");
  add_run_options(command, given);
}

void add_commands(CLI::App& app, Arguments& given) {
  CLI::App& record =
      *app.add_subcommand("record", "Serve a device over NBD, and write its I/O as an FIU trace");
  record.add_option("DEVICE", given.record.device, "Or an image file. Only the client changes it")
      ->required();
  record.add_option("TRACE", given.record.trace, "A new file, or - for standard output")
      ->required();
  record.add_option("--socket", given.record.socket, "A new Unix socket, for nbd-client or QEMU")
      ->type_name("PATH")
      ->required();

  CLI::App& replay = *app.add_subcommand("replay", "Replay an FIU block trace");
  replay.add_option("TRACE", given.replay.path, "A file, or - for standard input")->required();
  add_number(replay, "--speed", given.replay.speed, 0.001, 1e9, "A multiple of the trace's pace")
      ->excludes(replay.add_flag("--flat-out", given.flat_out, "Ignore the trace's times"));
  replay.add_flag("--compact", given.replay.compact, "Leave out each MiB that it does not touch");
  add_run_options(replay, given);

  CLI::App& generate = *app.add_subcommand("generate", "Write data with a given redundancy");
  GenerateOptions& made = given.generate;
  generate
      .add_option("--distribution", made.distribution, "A DEDISbench file; default unique data")
      ->type_name("FILE");
  generate.add_option("--access", given.access, "Default sequential")
      ->transform(CLI::IsMember({"sequential", "uniform", "hotspot"}, CLI::ignore_case));
  generate.add_option("--request", given.request, "From 4K, the default, to 1M");
  add_number(generate, "--requests", made.requests, 1, kMostRequests,
             "Default enough for the size, or for 1G if that is less");
  add_number(generate, "--streams", made.streams, 1, 4096, "Each has its own part of the space");
  add_number(generate, "--read-percent", made.read_percent, 0, 99, "Default 0");
  add_made_options(generate, given, made);

  CLI::App& synthetic = *app.add_subcommand("synthetic", "Run a workload like a server's");
  SyntheticOptions& like = given.synthetic;
  synthetic.add_option("WORKLOAD", like.profile, "web-vm, homes, mail or unique")
      ->required()
      ->transform([](const std::string& name) { return lower_case(name); });
  add_number(synthetic, "--requests", like.requests, 1, kMostSyntheticRequests, "Default 10000");
  add_number(synthetic, "--warm-up", like.warm_up, 0, kMostSyntheticRequests,
             "Requests before those; default 3000");
  add_made_options(synthetic, given, like);

  CLI::App& confirm = *app.add_subcommand(
      "confirm", "For scripts: check that devices are unused, and ask whether to erase them");
  confirm.add_option("DEVICE", given.claimed)->required();
  confirm.add_flag("--yes", given.yes, "Only check");
}

Workload make_workload(const CLI::App& app, Arguments& given, const FileDevice* device) {
  if (app.got_subcommand("replay")) {
    if (given.replay.path == "-") given.replay.path = "/dev/stdin";
    if (given.flat_out) given.replay.speed = 0;
    return replay_workload(given.replay);
  }
  uint64_t span = device != nullptr ? device->blocks() : kDefaultSpanBlocks;
  if (!given.size.empty()) span = parse_blocks(given.size, "--size");
  if (device != nullptr && span > device->blocks()) {
    throw Error(fmt::format("{}: It has only {}: give a smaller --size", device->name(),
                            size_text(device->bytes())));
  }
  if (app.got_subcommand("synthetic")) {
    given.synthetic.span_blocks = span;
    return synthetic_workload(given.synthetic);
  }
  GenerateOptions& options = given.generate;
  options.span_blocks = span;
  options.request_blocks = parse_blocks(given.request, "--request");
  if (given.access == "uniform") options.pattern = Pattern::kUniform;
  if (given.access == "hotspot") options.pattern = Pattern::kHotspot;
  if (options.requests == 0 && options.request_blocks != 0) {
    options.requests = std::min(span, kDefaultMovedBlocks) / options.request_blocks;
  }
  return generated_workload(options);
}

std::optional<Measurement> measure(FileDevice& device, const Workload& workload,
                                   const Arguments& given) {
  for (const int signal : {SIGINT, SIGTERM}) {
    std::signal(signal, [](int) { stop_requested = true; });
  }
  Image image;
  if (given.only == "measure") {
    image.apply(workload.set_up);
  } else {
    play(device, workload.set_up, {}, image, stop_requested);
    device.flush();
    if (stop_requested) throw Error("Interrupted during the set-up");
    if (given.only == "set-up") return {};
  }
  const Pace pace{workload.timed, given.depth != 0 ? given.depth : workload.timed ? 256 : 32};
  const std::vector<DiskCounts> before = count_disks(device);
  Measurement result{play(device, workload.measured, pace, image, stop_requested)};
  const auto start = std::chrono::steady_clock::now();
  device.flush();
  result.flush_seconds =
      std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
  result.disks = counts_between(before, count_disks(device));
  if (given.read_back) {
    result.blocks_read_back =
        play(device, image.reads_of_everything(), {}, image, stop_requested).blocks_read;
  }
  result.interrupted = stop_requested;
  return result;
}

void confirm_devices(const Arguments& given) {
  std::vector<std::unique_ptr<FileDevice>> held;
  std::vector<const FileDevice*> devices;
  for (const std::string& path : given.claimed) {
    for (const FileDevice* earlier : devices) {
      if (is_same_file(earlier->name(), path)) throw UsageError(path + " is named twice");
    }
    devices.push_back(held.emplace_back(open_victim(path)).get());
  }
  if (!given.yes) confirm_erasure(devices, std::cin);
}

void refuse_options_of_a_run(const CLI::App& command) {
  for (const char* name :
       {"--depth", "--only", "--read-back", "--yes", "--rate", "--speed", "--flat-out"}) {
    const CLI::Option* option = command.get_option_no_throw(name);
    if (option != nullptr && !option->empty()) {
      throw UsageError(fmt::format("{} does nothing without a DEVICE", name));
    }
  }
}

void run_workload(const CLI::App& app, Arguments& given) {
  if (given.device.empty()) refuse_options_of_a_run(*app.get_subcommands().front());
  const auto device = given.device.empty() ? nullptr : open_victim(given.device);
  const Workload workload = make_workload(app, given, device.get());
  if (!device) return print_summary(workload, {}, given.json);
  if (workload.end() > device->blocks()) {
    throw Error(fmt::format("{}: It has {}, but the trace spans {}: use a larger device{}",
                            device->name(), size_text(device->bytes()), blocks_text(workload.end()),
                            given.replay.compact ? "" : ", or --compact"));
  }
  if (!given.yes) confirm_erasure({device.get()}, std::cin);
  print_summary(workload, measure(*device, workload, given), given.json);
}

int run(int argc, char** argv) {
  CLI::App app("Measures a block device with data that has duplicates, and verifies every read.",
               "dedupbench");
  app.set_version_flag("--version", fmt::format("dedupbench {}.{}.{}", DD_VERSION_MAJOR,
                                                DD_VERSION_MINOR, DD_VERSION_PATCH));
  app.require_subcommand(1);
  Arguments given;
  add_commands(app, given);
  // CLI11 takes the words last first.
  std::vector<std::string> words(argv + std::min(argc, 1), argv + argc);
  if (!words.empty() && words.front() == "help") {
    words.erase(words.begin());
    words.emplace_back("--help");
  }
  std::ranges::reverse(words);
  try {
    app.parse(words);
  } catch (const CLI::Success& success) {
    return app.exit(success);
  } catch (const CLI::ParseError& error) {
    throw UsageError(fmt::format("{}: see dedupbench --help", error.what()));
  }
  if (app.got_subcommand("record")) {
    record_trace(given.record);
  } else if (app.got_subcommand("confirm")) {
    confirm_devices(given);
  } else {
    run_workload(app, given);
  }
  if (fflush(stdout) != 0) throw Error("Cannot write to standard output");
  return 0;
}

}  // namespace
}  // namespace dedup::bench

int main(int argc, char** argv) try {
  return dedup::bench::run(argc, argv);
} catch (const std::exception& error) {
  fmt::print(stderr, "dedupbench: {}\n", dedup::printable(error.what()));
  return dynamic_cast<const dedup::UsageError*>(&error) != nullptr ? 2 : 1;
}
