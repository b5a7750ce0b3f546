// SPDX-License-Identifier: GPL-2.0-or-later
// dedupctl's help, completion and refusals, and the paths of an estimate.
#include <gmock/gmock.h>
#include <sys/wait.h>

#include <cstdio>
#include <filesystem>

namespace dedup {
namespace {

using testing::AllOf;
using testing::HasSubstr;
using testing::Pair;

class Words : public testing::Test {
 protected:
  void SetUp() override { ASSERT_NE(mkdtemp(folder_.data()), nullptr); }
  void TearDown() override { std::filesystem::remove_all(folder_); }

  // The status and the output of a command, in which `ctl` is dedupctl.
  std::pair<int, std::string> shell(const std::string& command) const {
    const std::string line =
        "exec 2>&1; ctl() { '" DEDUPCTL "' \"$@\"; }; cd '" + folder_ + "' && " + command;
    FILE* pipe = popen(line.c_str(), "r");
    std::string output;
    for (int letter = 0; (letter = fgetc(pipe)) != EOF;) output += static_cast<char>(letter);
    const int status = pclose(pipe);
    return {WEXITSTATUS(status), output};
  }

 private:
  std::string folder_ = testing::TempDir() + "words-XXXXXX";
};

TEST_F(Words, HelpIsWhatTheOptionGives) {
  for (const std::string command : {"", "clone", "unset", "cluster join"}) {
    EXPECT_THAT(shell("ctl help " + command), Pair(0, shell("ctl " + command + " --help").second));
  }
  EXPECT_THAT(shell("ctl help cluster frob"),
              Pair(2, AllOf(HasSubstr("'frob'"), HasSubstr(" join"))));
}

TEST_F(Words, AreCompleted) {
  const auto completed = [this](const std::string& words) {
    return shell("printf '%s\\n' " + words + " | ctl complete").second;
  };
  EXPECT_EQ(completed("help clo"), "clone\n");
  EXPECT_EQ(completed("help cluster jo"), "join\n");
  EXPECT_EQ(completed("unset v policy mem"), "memory\n");
  EXPECT_EQ(completed("set v profile f"), "flash\n");
  EXPECT_THAT(shell("ctl manual commands").second, HasSubstr("unset NAME KEY..."));
}

TEST_F(Words, AChoiceMayBeInCapitals) {
  EXPECT_THAT(shell("truncate -s 64M a && ctl format a --hash XXHash64 --size 1.5GB --json"),
              Pair(0, AllOf(HasSubstr("\"xxhash64\""), HasSubstr("393216"))));
}

TEST_F(Words, AnOptionThatDoesNothingIsAnError) {
  EXPECT_THAT(shell("ctl range v ADD a 0 4K --brief"), Pair(2, HasSubstr("only for list")));
  EXPECT_THAT(shell("ctl resize v --yes"), Pair(2, HasSubstr("--size")));
  EXPECT_THAT(shell("ctl resize v --size=-1G"), Pair(2, HasSubstr("cannot shrink")));
}

TEST_F(Words, AnEstimateCountsAFileOnceHoweverOftenItIsNamed) {
  ASSERT_EQ(shell("mkdir -p a/sub && seq 9000 >a/sub/x && ln a/sub/x a/y && ln -s a link").first,
            0);
  const std::string once = shell("ctl estimate a").second;
  EXPECT_THAT(once, AllOf(HasSubstr("in 1 file"), HasSubstr("journal")));
  for (const std::string paths : {"a a/sub", "a/sub a", "a ./a/ link", "a/y a/y a/sub/x a"}) {
    EXPECT_THAT(shell("ctl estimate " + paths), Pair(0, once)) << paths;
  }
}

}  // namespace
}  // namespace dedup
