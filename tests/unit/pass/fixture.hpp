// SPDX-License-Identifier: GPL-2.0-or-later
// Passes over a FakeVolume, with real state in a temporary folder.
#pragma once

#include <gmock/gmock.h>

#include <fstream>
#include <random>

#include "fake_volume.hpp"
#include "runner/pass.hpp"

namespace dedup::pass {

namespace fs = std::filesystem;

inline constexpr uint64_t R = kRegionBlocks;
inline constexpr Seconds kSettled = 301;

inline std::vector<fs::path> files_under(const fs::path& folder) {
  std::vector<fs::path> files;
  for (const auto& entry : fs::recursive_directory_iterator(folder)) {
    if (entry.is_regular_file()) files.push_back(entry);
  }
  std::ranges::sort(files);
  return files;
}

inline void make_file(const fs::path& path) {
  fs::create_directories(path.parent_path());
  std::ofstream(path) << "text";
}

class PassTest : public testing::Test, Supervisor {
 protected:
  PassTest() { make_private_directory(directory); }
  ~PassTest() override { fs::remove_all(root); }

  PassReport run(Mode mode = Mode::kAsked) {
    return run_pass(volume.primitives(), directory, memory, config, mode, *this);
  }

  PassReport run_after(Seconds seconds) {
    volume.now += seconds;
    return run();
  }

  // Region 1 gets every eighth block of region 0.
  void write_scattered_duplicates() {
    volume.write_run(0, 1000, R);
    for (uint64_t i = 0; i < R; ++i) volume.write(R + i, i % 8 == 3 ? 1000 + i : 2000 + i);
  }

  void fragment_and_heat_region_1() {
    write_scattered_duplicates();
    run_after(kSettled);
    ASSERT_EQ(volume.seeks(R, R), 2 * R / 8);
    volume.read(1, 600, 0);
  }

  uint64_t copies_under_hotspot_load() {
    volume.write_run(0, 1000, 100);
    for (uint64_t round = 0; round < 20; ++round) {
      for (uint64_t i = 0; i < 50; ++i) volume.write(R + i, 1000 + (i + round) % 100);
      run_after(kSettled);
    }
    return volume.copied_on_write;
  }

  void start_afresh() {
    volume = {};
    fs::remove_all(root);
    make_private_directory(directory);
  }

  void do_something(std::mt19937_64& random);
  void damage_state(std::mt19937_64& random);

  const fs::path root = fs::temp_directory_path() / fmt::format("dedup-pass-test-{}", getpid());
  const fs::path directory = root / "state";
  const IndexMemory memory{32 << 20};
  FakeVolume volume;
  Config config;
  uint64_t most_steps = 10;  // after which do_something() interrupts a pass
  bool idle = true;
  int64_t steps_allowed = -1;
  std::function<void()> on_step = [] {};
  std::vector<std::string> notes;

 private:
  void step(Activity, uint64_t, uint64_t) override {
    on_step();
    if (steps_allowed-- == 0) throw Interrupted("enough");
  }
  bool is_idle() override { return idle; }
  void note(const std::string& text) override { notes.push_back(text); }
  Seconds now() override { return volume.now; }
};

// Deletes, cuts, garbles, or puts back an older copy of one part of the state.
inline void PassTest::damage_state(std::mt19937_64& random) {
  const char* name = std::array{"index", "regions", "summary"}[random() % 3];
  const fs::path part = directory / name;
  const fs::path copy = root / name;
  if (!fs::exists(part)) return;
  const uint64_t kind = random() % 4;
  if (kind <= 1) {
    if (kind == 1 && !fs::exists(copy)) return fs::copy(part, copy, fs::copy_options::recursive);
    fs::remove_all(part);
    if (kind == 1) fs::rename(copy, part);
    return;
  }
  const std::vector<fs::path> files =
      fs::is_directory(part) ? files_under(part) : std::vector{part};
  if (files.empty()) return;
  const fs::path& file = files[random() % files.size()];
  const uint64_t place = random() % (fs::file_size(file) + 1);
  if (kind == 2) return fs::resize_file(file, place);
  std::fstream(file).seekp(static_cast<std::streamoff>(place)) << "garbage";
}

inline void PassTest::do_something(std::mt19937_64& random) {
  // Few places and contents, so that canonicals die and come back.
  const auto write = [&] {
    const uint64_t logical = random() % 8 * R + random() % 2 * kRunBlocks;
    const uint64_t content = 1 + random() % 3 * 32;
    const uint64_t blocks = random() % 2 == 0 ? kRunBlocks : 1 + random() % 8;
    const bool discard = random() % 5 == 0;
    for (uint64_t i = 0; i < blocks; ++i) volume.write(logical + i, discard ? 0 : content + i);
  };
  const uint64_t draw = random() % 20;
  if (draw < 9) return write();
  if (draw < 11) return volume.read(random() % 8, 600, random() % 900);
  if (draw == 11) return random() % 4 == 0 ? volume.crash() : damage_state(random);
  volume.cold_days = random() % 3;
  volume.now += std::array{1U, kSettled, kSettled, kDay}[random() % 4];
  steps_allowed = random() % 3 == 0 ? static_cast<int64_t>(random() % most_steps) : -1;
  volume.busy = {random() % 8 * R};
  volume.before_message = [&](const std::string& verb) {
    if (verb == "share" && random() % 6 == 0) write();
  };
  try {
    run(std::array{Mode::kRoutine, Mode::kAsked, Mode::kAll}[random() % 3]);
  } catch (const Interrupted&) {
    EXPECT_EQ(steps_allowed, -1);
  }
  steps_allowed = -1;
  volume.busy.clear();
  volume.before_message = [](const std::string&) {};
}

// PASS_TEST_SEEDS is the last seed, or FIRST-LAST.
inline std::vector<int> seeds_or(int usual) {
  const char* variable = std::getenv("PASS_TEST_SEEDS");
  const std::string wanted = variable != nullptr ? variable : std::to_string(usual);
  const size_t dash = wanted.find('-');
  const int last = std::stoi(wanted.substr(dash + 1));
  std::vector<int> seeds;
  for (int seed = dash != std::string::npos ? std::stoi(wanted) : 1; seed <= last; ++seed)
    seeds.push_back(seed);
  return seeds;
}

}  // namespace dedup::pass
