// SPDX-License-Identifier: GPL-2.0-or-later
// Packs workloads outside a guest, and plays them inside. It overwrites a device without asking.
#include <fmt/format.h>

#include <algorithm>
#include <list>

#include "base/error.hpp"
#include "input/lines.hpp"
#include "packed.hpp"
#include "player.hpp"
#include "replay.hpp"
#include "synthetic.hpp"

namespace dedup::bench {
namespace {

constexpr const char* kUsage = R"(Usage:
  dedup-packed trace OUT FIU_TRACE
  dedup-packed synthetic OUT NAME REQUESTS
  dedup-packed speckled OUT
  dedup-packed mix OUT MIB_EACH PACKED MACHINES [PACKED MACHINES]...
  dedup-packed play PACKED DEVICE DEPTH
The first four print what OUT holds. A workload, or a machine of a mix, lies within 4 GiB.)";
constexpr uint64_t kSpanBlocks = 1 << 20;

using Words = std::vector<std::string>;

uint64_t number(const std::string& word) {
  return input::whole_number(word, "the argument", 1 << 22);
}

Workload make(const Words& words) {
  if (words[0] == "trace" && words.size() == 3) return replay_workload({words[2]});
  if (words[0] == "speckled" && words.size() == 2) return speckled_workload();
  if (words[0] == "synthetic" && words.size() == 4) {
    return synthetic_workload({words[2], kSpanBlocks, 0, number(words[3])});
  }
  if (words[0] != "mix" || words.size() < 5 || words.size() % 2 == 0) throw UsageError(kUsage);
  std::list<Workload> loaded;
  std::vector<Template> templates;
  for (size_t i = 3; i < words.size(); i += 2) {
    templates.push_back(
        {&loaded.emplace_back(load_packed(words[i])), static_cast<unsigned>(number(words[i + 1]))});
  }
  return mix_machines(templates, {std::max<uint64_t>(number(words[2]), 1) << 8, kSpanBlocks});
}

void pack(const Words& words) {
  const Workload workload = make(words);
  save_packed(workload, words[1]);
  const Shape shape = shape_of(workload);
  uint64_t blocks = 0;
  uint64_t zeros = 0;
  for (const RequestList* list : {&workload.set_up, &workload.measured}) {
    for (const Request& request : list->requests) {
      if (!request.write) continue;
      blocks += request.blocks;
      zeros += std::ranges::count(list->contents(request), 0);
    }
  }
  fmt::print("requests={} flushes={} blocks_read={} blocks_written={} duplicates={} zeros={}\n",
             workload.set_up.requests.size() + shape.reads + shape.writes, shape.flushes,
             shape.blocks_read, blocks, shape.duplicate_blocks, zeros);
}

void play_packed(const Words& words) {
  const Workload workload = load_packed(words[1]);
  FileDevice device(words[2], Access::kWrite);
  const Pace pace{.depth = std::max<unsigned>(number(words[3]), 1)};
  const std::atomic<bool> never{false};
  Image image;
  play(device, workload.set_up, pace, image, never);
  play(device, workload.measured, pace, image, never);
  device.flush();
}

}  // namespace
}  // namespace dedup::bench

int main(int argc, char** argv) try {
  const dedup::bench::Words words(argv + 1, argv + argc);
  if (words.size() < 2) throw dedup::UsageError(dedup::bench::kUsage);
  words[0] == "play" && words.size() == 4 ? dedup::bench::play_packed(words)
                                          : dedup::bench::pack(words);
  return 0;
} catch (const std::exception& error) {
  fmt::print(stderr, "dedup-packed: {}\n", error.what());
  return 1;
}
