// SPDX-License-Identifier: GPL-2.0-or-later
// Simulated members, one thread each, against a real etcd: how fast they share, how often they
// collide, and what etcd pays for it.
#include <dm-dedup/settings.h>
#include <fmt/format.h>

#include <chrono>
#include <future>
#include <nlohmann/json.hpp>
#include <random>
#include <unordered_set>

#include "audit.hpp"
#include "etcd_server.hpp"

namespace dedup::sim {
namespace {

constexpr double kGiBBlocks = 1.0 * (1 << 30) / kBlockSize;

struct Plan {
  unsigned members;
  uint64_t mebibytes;
  CatalogKind kind;

  uint64_t blocks() const { return (mebibytes << 20) / kBlockSize; }
};

// The content of a member's block.
using Workload = std::function<Content(uint64_t member, uint64_t logical, std::mt19937_64&)>;

Content unique_content(uint64_t member, uint64_t logical) { return (member + 1) << 32 | logical; }

struct Totals {
  cluster::Traffic traffic;
  uint64_t pinned = 0;
  uint64_t borrowed = 0;
  uint64_t keys = 0;
  uint64_t live_bytes = 0;
  uint64_t file_bytes = 0;
};

class Bench {
 public:
  explicit Bench(const Plan& plan)
      : plan_(plan),
        simulation_(server_.url(), plan.members * (plan.blocks() / kGroupBlocks + 4), plan.kind) {
    for (unsigned i = 0; i < plan.members; ++i) simulation_.add_node(plan.blocks());
  }

  void run(const std::string& title, const Workload& workload, bool one_goes_first) {
    fmt::print("\n{}\n{:<8} {:>7} {:>8} {:>8} {:>9} {:>8} {:>12}\n", title, "phase", "seconds",
               "requests", "a second", "txns", "conflict", "traffic, MiB");
    phase("grant", 0, plan_.members, [&](Node& node) {
      const uint64_t usual = node.volume.cluster_free;
      node.volume.cluster_free += plan_.mebibytes << 20;
      node.supply();
      node.volume.cluster_free = usual;
    });
    const uint64_t distinct = write(workload);
    const Totals before = totals();
    const auto share = [](Node& node) { node.run_round(pass::Mode::kAll); };
    double seconds = one_goes_first ? phase("offer", 0, 1, share) : 0;
    seconds += phase("share", one_goes_first ? 1 : 0, plan_.members, share);
    seconds += phase("collect", 0, plan_.members, &Node::collect);
    require(find_danger(simulation_));
    summarise(before, totals(), distinct, seconds);

    for (const auto& node : simulation_.nodes) node->discard_all();
    phase("release", 0, plan_.members, &Node::collect);
    phase("unpin", 0, plan_.members, &Node::collect);
    require(find_leak(simulation_));
  }

 private:
  static void require(const std::string& fault) {
    if (!fault.empty()) throw Error("The cluster is unsound: " + fault);
  }

  // Returns how many contents there are.
  uint64_t write(const Workload& workload) {
    std::mt19937_64 random(1);
    std::unordered_set<Content> contents;
    for (uint64_t member = 0; member < plan_.members; ++member) {
      Node& node = simulation_[member];
      for (uint64_t at = 0; at < plan_.blocks(); ++at) {
        node.write_run(at, *contents.insert(workload(member, at, random)).first, 1);
      }
      node.run_pass();
    }
    return contents.size();
  }

  cluster::Traffic traffic() const {
    cluster::Traffic sum;
    for (const auto& node : simulation_.nodes) {
      const cluster::Traffic& own = node->etcd.traffic();
      sum = {sum.requests + own.requests, sum.bytes + own.bytes,
             sum.transactions + own.transactions, sum.conflicts + own.conflicts};
    }
    return sum;
  }

  // etcd's file is measured without history and free pages.
  Totals totals() {
    Totals sum{traffic()};
    for (const auto& node : simulation_.nodes) {
      sum.pinned += node->volume.pinned();
      sum.borrowed += node->volume.borrowed();
    }
    simulation_.etcd.scan(cluster::KeyRange::under(simulation_.keys.data()),
                          [&](const cluster::Record& record) {
                            ++sum.keys;
                            sum.live_bytes += record.key.size() + record.value.size();
                          });
    const auto status = [&] {
      return Json::parse(server_.control({"endpoint", "status", "-w", "json"})).at(0).at("Status");
    };
    server_.control({"compact", "--physical", status().at("header").at("revision").dump()});
    server_.control({"defrag"});
    sum.file_bytes = status().at("dbSize");
    return sum;
  }

  double phase(const char* name, size_t first, size_t end, const std::function<void(Node&)>& work) {
    const cluster::Traffic before = traffic();
    const auto start = std::chrono::steady_clock::now();
    std::vector<std::future<void>> threads;
    for (size_t i = first; i < end; ++i) {
      threads.push_back(std::async(std::launch::async, work, std::ref(simulation_[i])));
    }
    for (auto& thread : threads) thread.get();
    const double seconds =
        std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
    const cluster::Traffic after = traffic();
    const uint64_t requests = after.requests - before.requests;
    const uint64_t transactions = after.transactions - before.transactions;
    fmt::print("{:<8} {:>7.2f} {:>8} {:>8.0f} {:>9} {:>8.2f} {:>12.1f}\n", name, seconds, requests,
               requests / seconds, transactions,
               1.0 * (after.conflicts - before.conflicts) / std::max<uint64_t>(transactions, 1),
               (after.bytes - before.bytes) / 1048576.0);
    fflush(stdout);
    return seconds;
  }

  void summarise(const Totals& before, const Totals& after, uint64_t distinct, double seconds) {
    const uint64_t written = plan_.members * plan_.blocks();
    fmt::print("  {:.0f} MiB/s examined; {:.2f} GiB offered, {:.2f} GiB shared",
               written / 256.0 / seconds, after.pinned / kGiBBlocks, after.borrowed / kGiBBlocks);
    if (written != distinct) {
      fmt::print(", {:.1f}% of the ideal saving",
                 100.0 * (written - simulation_.stored()) / (written - distinct));
    }
    fmt::print("\n");
    for (const auto& [what, blocks] :
         {std::pair("offered", after.pinned), {"shared", after.borrowed}}) {
      if (blocks == 0) continue;
      const auto per_gib = [total = blocks](double amount) { return amount * kGiBBlocks / total; };
      fmt::print(
          "  a GiB {}: {:.0f} keys, {:.0f} KiB of keys and values, {:.0f} KiB of etcd's file, "
          "{:.0f} requests, {:.1f} MiB of traffic\n",
          what, per_gib(1.0 * after.keys - before.keys),
          per_gib(1.0 * after.live_bytes - before.live_bytes) / 1024,
          per_gib(1.0 * after.file_bytes - before.file_bytes) / 1024,
          per_gib(after.traffic.requests - before.traffic.requests),
          per_gib(after.traffic.bytes - before.traffic.bytes) / 1048576);
    }
  }

  const Plan plan_;
  EtcdServer server_{{.durable = true}};
  Simulation simulation_;
};

void run_all(const Plan& plan, const std::string& only) {
  fmt::print(
      "SIMULATED: {} members of {} MiB each, with no kernel and no data I/O, in one process.\n"
      "The catalog is {}.\n"
      "The cluster code and etcd are real. etcd has one member, on loopback, and shares {} CPUs "
      "with them.\n"
      "Conflicts are per transaction sent. Figures a GiB count all of offer, share and collect.\n",
      plan.members, plan.mebibytes, catalog_name(plan.kind), std::thread::hardware_concurrency());
  const Workload unique = [](uint64_t member, uint64_t logical, auto&) {
    return unique_content(member, logical);
  };
  const Workload image = [](uint64_t, uint64_t logical, auto&) {
    return unique_content(0, logical);
  };
  const Workload scattered = [&](uint64_t member, uint64_t logical, auto& random) {
    const bool copies = member != 0 && random() % 4 == 0;
    return copies ? unique_content(0, random() % plan.blocks()) : unique_content(member, logical);
  };
  const auto run = [&](const std::string& name, const char* title, const Workload& workload,
                       bool one_goes_first) {
    if (only == "all" || only == name)
      Bench(plan).run(name + ": " + title, workload, one_goes_first);
  };
  run("unique", "nothing is equal, and all offer at once", unique, false);
  run("image", "one offers an image, and then all others link to it at once", image, true);
  run("race", "all have the image, and begin at once", image, false);
  run("scattered", "one offers an image, and a quarter of the others' blocks are random ones of it",
      scattered, true);
}

}  // namespace
}  // namespace dedup::sim

int main(int argc, char** argv) {
  __u64 members = 32;
  __u64 mebibytes = 64;
  const std::string only = argc > 3 ? argv[3] : "all";
  const std::string kind = argc > 4 ? argv[4] : "exact";
  if (argc > 5 || (kind != "exact" && kind != "sampled") ||
      (argc > 1 && !dd_parse_number(argv[1], &members)) ||
      (argc > 2 && !dd_parse_number(argv[2], &mebibytes)) || members < 2 || members > DD_SLOTS ||
      mebibytes < 1 || mebibytes > 16384 ||
      !std::set<std::string>{"all", "unique", "image", "race", "scattered"}.contains(only)) {
    fmt::print(stderr,
               "Usage: dedup-cluster-scale [MEMBERS [MIB_EACH [all|unique|image|race|scattered "
               "[exact|sampled]]]]\n");
    return 2;
  }
  try {
    dedup::sim::run_all(
        {static_cast<unsigned>(members), mebibytes,
         kind == "exact" ? dedup::CatalogKind::kExact : dedup::CatalogKind::kSampled},
        only);
  } catch (const std::exception& error) {
    fmt::print(stderr, "{}\n", error.what());
    return 1;
  }
}
