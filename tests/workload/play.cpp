// SPDX-License-Identifier: GPL-2.0-or-later
// Plays a crash test's script. Notes in the kernel's trace, among the requests to the devices
// below, when each operation is issued and when it is acknowledged.
#include <fcntl.h>

#include <algorithm>
#include <atomic>
#include <cerrno>
#include <cstring>
#include <deque>
#include <fstream>
#include <future>
#include <mutex>
#include <thread>

#include "base/descriptor.hpp"
#include "device.hpp"
#include "messages.hpp"
#include "script.hpp"

namespace workload {
namespace {

class ScriptPlayer {
 public:
  ScriptPlayer(crash::Script script, const std::string& device)
      : script_(std::move(script)), marker_(open("/sys/kernel/tracing/trace_marker", O_WRONLY)) {
    if (!marker_) throw failure("trace_marker: ", std::strerror(errno));
    unsigned threads = 1;
    for (const crash::Phase& phase : script_.phases) threads = std::max(threads, phase.threads);
    while (devices_.size() < threads) devices_.emplace_back(device, true, 1);
    volume_ = devices_[0].number();
  }

  void run() {
    note("started");
    size_t first = 0;
    for (const crash::Phase& phase : script_.phases) {
      std::atomic<size_t> next = std::exchange(first, phase.end);
      std::vector<std::future<void>> threads(phase.threads);
      for (size_t thread = 0; thread < threads.size(); ++thread) {
        threads[thread] = std::async(std::launch::async, [&, thread] {
          for (size_t i = next++; i < phase.end; i = next++) perform(i, devices_[thread]);
        });
      }
      for (auto& thread : threads) thread.get();
    }
  }

  // Saves the Value of each sector of the blocks to read back.
  void read_back(const std::string& path) {
    constexpr size_t kLongestRun = 256;
    const std::vector<uint64_t>& blocks = script_.read_back;
    const Buffer buffer(kLongestRun * kBlock);
    std::vector<crash::Value> values;
    for (size_t i = 0, run = 0; i < blocks.size(); i += run) {
      run = 1;
      while (run < kLongestRun && i + run < blocks.size() && blocks[i + run] == blocks[i] + run)
        run++;
      devices_[0].run({Op::kRead, blocks[i] * kBlock, run * kBlock, buffer.sector(0)});
      for (size_t sector = 0; sector < run * kSectorsPerBlock; sector++)
        values.push_back(crash::identify_sector(buffer.sector(sector)));
    }
    std::ofstream out(path, std::ios::binary);
    out.write(reinterpret_cast<const char*>(values.data()), values.size() * sizeof(crash::Value));
    if (!out.flush()) throw failure("cannot write ", path);
  }

 private:
  using Action = crash::Action;

  void note(const std::string& text) const {
    if (write(marker_.get(), text.data(), text.size()) < 0)
      throw failure("trace_marker: ", std::strerror(errno));
  }

  void perform(size_t index, Device& device) {
    const crash::Operation& operation = script_.operations[index];
    const Buffer buffer(operation.contents.size() * kBlock);
    for (uint64_t i = 0; !operation.contents.empty() && i < operation.count; i++)
      crash::fill_sector(buffer.sector(i), operation.value_at(operation.sector + i));
    // Messages fail during a resize, and the history needs to know the order of the clones.
    std::unique_lock turn(one_change_, std::defer_lock);
    if (operation.action == Action::kClone || operation.action == Action::kGrow ||
        operation.action == Action::kShrink) {
      turn.lock();
    }
    note("issue " + std::to_string(index));
    const int error = submit(operation, buffer.sector(0), device);
    note("ack " + std::to_string(index) + " " + std::to_string(error));
  }

  // Returns 0 or an errno.
  int submit(const crash::Operation& operation, std::byte* bytes, Device& device) const {
    const uint64_t offset = operation.sector * kSector, size = operation.count * kSector;
    const uint64_t first = offset / kBlock, blocks = size / kBlock;
    switch (operation.action) {
      case Action::kWrite:
        return device.attempt({Op::kWrite, offset, size, bytes});
      case Action::kWriteFua:
        return device.attempt({Op::kWrite, offset, size, bytes, true});
      case Action::kDiscard:
        return device.attempt({Op::kDiscard, offset, size});
      case Action::kFlush:
        return device.attempt({Op::kFlush});
      case Action::kShare:
        share_range(volume_, first, blocks);
        return 0;
      case Action::kMove:
        move_range(volume_, first, blocks);
        return 0;
      case Action::kPack:
        pack_range(volume_, first, blocks);
        return 0;
      case Action::kUnpack:
        unpack_range(volume_, first, blocks);
        return 0;
      case Action::kClone:
        clone_range(volume_, operation.source / kSectorsPerBlock, first, blocks);
        return 0;
      case Action::kProtect:
        protect_range(volume_, first, blocks);
        return 0;
      case Action::kGrow:
        grow_volume(volume_, operation.sizes);
        return 0;
      case Action::kEvacuate:
        evacuate_volume(volume_, operation.sizes.data_blocks);
        return 0;
      case Action::kShrink:
        while (device.attribute("recount_pending") == "true")
          std::this_thread::sleep_for(std::chrono::milliseconds(20));
        shrink_volume(volume_, operation.sizes);
        return 0;
      case Action::kPause:
        std::this_thread::sleep_for(std::chrono::milliseconds(operation.count));
        return 0;
      case Action::kProbeRecount:
        return device.attribute("recount_pending") == "true" ? EINPROGRESS : 0;
    }
    return EINVAL;
  }

  crash::Script script_;
  dedup::FileDescriptor marker_;
  std::deque<Device> devices_;  // one for each thread
  dev_t volume_ = 0;
  std::mutex one_change_;
};

}  // namespace

void play_script(const std::string& device, const std::string& script, const std::string& outcome) {
  ScriptPlayer player(crash::load_script(script), device);
  player.run();
  player.read_back(outcome);
}

}  // namespace workload
