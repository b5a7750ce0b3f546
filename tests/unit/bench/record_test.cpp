// SPDX-License-Identifier: GPL-2.0-or-later
// Recording a trace, with QEMU's qemu-io as the client.
#include <fmt/format.h>

#include <filesystem>

#include "nbd/trace_lines.hpp"
#include "packed/packed.hpp"
#include "replay.hpp"
#include "text_file.hpp"

namespace dedup::bench {
namespace {

using testing::AllOf;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::Not;

std::vector<std::string> requests_of(const RequestList& list) {
  std::vector<std::string> words;
  words.reserve(list.requests.size());
  for (const Request& request : list.requests) {
    words.push_back(request.is_flush() ? "F"
                                       : fmt::format("{}{}+{}", request.write ? 'W' : 'R',
                                                     request.block, request.blocks));
  }
  return words;
}

class Recording : public testing::Test {
 protected:
  void SetUp() override { ASSERT_NE(mkdtemp(folder_.data()), nullptr); }
  void TearDown() override { std::filesystem::remove_all(folder_); }

  // Runs a script beside an image of 1 MiB, and returns what it printed.
  std::string run(const std::string& script) const {
    std::ofstream(path("script")) << "PATH=" DEDUPBENCH_FOLDER R"(:$PATH
      truncate -s 1M image
      start() {
        dedupbench record image "$1" --socket socket 2>log & recorder=$!
        await 'until its client disconnects'
      }
      await() { until grep -qs "$1" "${2:-log}"; do sleep 0.01; done; }
      client() { qemu-io -t writeback -f raw 'nbd+unix:///?socket=socket' "$@"; }
      finish() { wait $recorder; echo "status $?"; cat log; ls; }
    )" << script;
    const std::string command = "cd '" + folder_ + "' && timeout 60 bash script >output 2>&1";
    EXPECT_EQ(std::system(command.c_str()), 0);
    std::ifstream output(path("output"));
    return {std::istreambuf_iterator<char>(output), {}};
  }

  std::string path(const std::string& name) const { return folder_ + "/" + name; }

 private:
  std::string folder_ = testing::TempDir() + "dm-dedup-record.XXXXXX";
};

TEST(TraceLines, HaveAnMd5ForEachWholeBlockOrElseForEachSector) {
  const std::vector<std::byte> zeros(1024 + 4096 + 512);
  const std::string sector = "bf619eac0cdf3f68d496ea9344137e8b";
  EXPECT_EQ(nbd::request_lines(5, true, 3072, zeros),
            "5 0 nbd 6 2 W 0 0 " + sector + sector +
                "\n5 0 nbd 8 8 W 0 0 620f0b67a91f7f74151bc5be745b7110\n5 0 nbd 16 1 W 0 0 " +
                sector + "\n");
}

TEST(TraceLines, AFlushKeepsNeighboursApartAndOtherCommentsAreNone) {
  const std::vector<std::byte> data(4096, std::byte{1});
  const TextFile trace(nbd::flush_line(0) + nbd::request_lines(1, true, 1 << 30, data) +
                       nbd::flush_line(2) + "# flush later\n#flush 1 2\n" +
                       nbd::request_lines(3, true, (1 << 30) + 4096, data));
  const Workload workload = replay_workload({trace.path(), 1, true});
  EXPECT_THAT(requests_of(workload.measured), ElementsAre("W0+1", "F", "W1+1"));
  EXPECT_EQ(shape_of(workload).flushes, 1);
  EXPECT_EQ(shape_of(workload).reads, 0);
}

TEST_F(Recording, ServesTheImageAndGivesATraceThatReplays) {
  const std::string output = run(R"(
    printf old | dd of=image bs=4K seek=100 conv=notrunc status=none
    start trace
    stat -c '%n %a' socket trace
    client -c 'write -P 65 0 8K' -c flush -c 'write -z 64K 4K' -c 'read -P 65 4K 4K' -c 'read 400K 4K'
    finish
    head -c 3 image
    dedupbench replay trace image --yes --flat-out)");
  EXPECT_THAT(output, AllOf(HasSubstr("socket 755\ntrace 600"), HasSubstr("status 0"),
                            HasSubstr("script\ntrace\nAAA"), Not(HasSubstr("failed")),
                            HasSubstr("2 blocks were read, all correct")));
  const Workload workload = replay_workload({path("trace")});
  EXPECT_THAT(requests_of(workload.measured),
              ElementsAre("W0+2", "F", "W16+1", "R1+1", "R100+1", "F"));
  EXPECT_THAT(requests_of(workload.set_up), ElementsAre("W100+1"));
  EXPECT_EQ(shape_of(workload).duplicate_blocks, 1);
  EXPECT_THAT(workload.measured.contents(workload.measured.requests[2]), ElementsAre(0));
}

TEST_F(Recording, ASignalEndsTheTraceButNotTheClientsDevice) {
  EXPECT_THAT(run(R"(
    start trace
    {
      echo 'write -P 65 0 4K'
      await ' W ' trace
      kill $recorder
      await 'still served'
      echo 'write -P 66 0 4K'
    } | client
    finish
    head -c 3 image)"),
              AllOf(HasSubstr("status 0"), HasSubstr("BBB")));
  EXPECT_THAT(requests_of(replay_workload({path("trace")}).measured), ElementsAre("W0+1"));
}

TEST_F(Recording, AFullDiskLeavesWholeLinesAndTheClientsDevice) {
  EXPECT_THAT(run(R"(
    start trace
    prlimit --pid $recorder --fsize=1000
    {
      echo 'write -P 65 0 4K'
      await ' W ' trace
      echo 'read 0 1M'
      await 'still served'
      echo 'write -P 66 0 4K'
    } | client
    finish
    head -c 3 image)"),
              AllOf(HasSubstr("status 1"), HasSubstr("trace: Cannot write the trace beyond"),
                    HasSubstr("BBB")));
  EXPECT_EQ(shape_of(replay_workload({path("trace")})).writes, 1);
}

TEST_F(Recording, LeavesNothingBehindWithoutAClient) {
  EXPECT_THAT(run("start trace; kill $recorder; finish"),
              AllOf(HasSubstr("status 1"), HasSubstr("before any client"),
                    testing::EndsWith("image\nlog\noutput\nscript\n")));
}

TEST_F(Recording, NamesWhatIsWrongAndOverwritesNothing) {
  const std::string output = run(R"(
    echo precious >old
    dedupbench record image old --socket socket
    dedupbench record image trace --socket old
    dedupbench record image trace --socket trace
    dedupbench record missing trace --socket socket
    dedupbench record image trace --socket $(printf %0200d 0)
    dedupbench record image trace --socket no/socket
    PATH=${PATH%%:*} dedupbench record image trace --socket socket
    cat old; ls)");
  for (const char* fault : {"old: It exists: give the trace", "old: It exists: remove",
                            "trace: It exists: remove", "missing: Cannot open", "at most 107 bytes",
                            "nbdkit has failed", "needs the program nbdkit"}) {
    EXPECT_THAT(output, HasSubstr(fault));
  }
  EXPECT_THAT(output, testing::EndsWith("precious\nimage\nold\noutput\nscript\n"));
}

TEST(Machines, RepeatTheirTemplateInOwnSlicesAndOverlapInPart) {
  // Each content comes twice in a row.
  Workload original;
  for (uint64_t block = 0; block < 4000; ++block) {
    original.measured.add_write(block, block, std::array<Content, 1>{1 + block / 2});
  }
  const TextFile file("");
  save_packed(mix_machines(std::array{Template{&original, 8}}, {1000, 4096}), file.path());
  const Workload mixed = load_packed(file.path());
  std::vector<uint64_t> next(8, 1500);
  for (const Request& request : mixed.measured.requests) {
    ASSERT_EQ(request.block % 4096, next.at(request.block / 4096)++);
  }
  EXPECT_THAT(next, testing::Each(2500));
  EXPECT_THAT(shape_of(mixed).duplicate_blocks, AllOf(testing::Gt(4000), testing::Lt(4000 + 1400)));
}

}  // namespace
}  // namespace dedup::bench
