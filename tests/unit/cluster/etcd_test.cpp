// SPDX-License-Identifier: GPL-2.0-or-later
// The client, against etcd itself and against servers that are not etcd.
#include "etcd/client.hpp"

#include <fmt/format.h>
#include <gmock/gmock.h>
#include <sys/socket.h>

#include <thread>

#include "etcd_server.hpp"

namespace dedup::sim {
namespace {

using cluster::Contact;
using cluster::Etcd;
using cluster::EtcdError;
using cluster::KeyRange;
using cluster::Record;
using cluster::Transaction;
using testing::AllOf;
using testing::HasSubstr;
using testing::ThrowsMessage;

std::string nth_key(size_t number) { return fmt::format("/t/{:05}", number); }

uint64_t put(Etcd& etcd, const std::string& key, const std::string& value) {
  Transaction transaction;
  transaction.put(key, value);
  return etcd.commit(transaction).value_or(0);
}

Transaction many_puts(size_t first, size_t count) {
  Transaction transaction;
  for (size_t i = first; i < first + count; ++i) transaction.put(nth_key(i), std::to_string(i));
  return transaction;
}

void fill(Etcd& etcd, size_t keys) {
  for (size_t at = 0; at < keys; at += cluster::kMostOperations) {
    ASSERT_TRUE(etcd.commit(many_puts(at, std::min(keys - at, cluster::kMostOperations))));
  }
}

bool is_unchanged(Etcd& etcd, const Record& record) {
  Transaction transaction;
  transaction.expect(record);
  transaction.put("/witness");
  return etcd.commit(transaction).has_value();
}

// Gives each connection the next of its answers, and then the last again.
class CannedServer {
 public:
  explicit CannedServer(std::vector<std::string> answers)
      : answers_(std::move(answers)), listener_(port_.listen()), thread_([this] { serve(); }) {}
  ~CannedServer() { shutdown(listener_, SHUT_RDWR); }

  static std::string http(int status, const std::string& body) {
    return fmt::format("HTTP/1.1 {} X\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{}", status,
                       body.size(), body);
  }
  std::string url() const { return port_.url(); }
  size_t requests() const { return requests_; }

 private:
  void serve() {
    while (const FileDescriptor client{accept4(listener_, nullptr, nullptr, SOCK_CLOEXEC)}) {
      std::array<char, 4096> request{};
      recv(client.get(), request.data(), request.size(), 0);
      const std::string& answer = answers_[std::min(requests_++, answers_.size() - 1)];
      send(client.get(), answer.data(), answer.size(), MSG_NOSIGNAL);
      shutdown(client.get(), SHUT_WR);
      while (recv(client.get(), request.data(), request.size(), 0) > 0) continue;
    }
  }

  const Port port_;
  const std::vector<std::string> answers_;
  std::atomic<size_t> requests_ = 0;
  int listener_;
  std::jthread thread_;
};

class EtcdClient : public testing::Test {
 protected:
  EtcdServer server;
  Etcd etcd{{.endpoints = {server.url()}}};
};

TEST_F(EtcdClient, StoresAnyBytesAsEtcdctlReadsThem) {
  std::string bytes;
  for (int byte = 0; byte < 259; ++byte) {
    if (byte < 4 || byte > 255) {
      const uint64_t revision = put(etcd, "/k" + bytes, bytes);
      const Record record = etcd.get("/k" + bytes);
      EXPECT_EQ(record.value, bytes);
      EXPECT_EQ(record.modified, revision);
    }
    bytes += static_cast<char>(byte);
  }
  EXPECT_FALSE(etcd.get("/missing").exists());
  put(etcd, "/plain", "words");
  EXPECT_EQ(server.control({"get", "/plain"}), "/plain\nwords\n");
}

TEST_F(EtcdClient, CommitsOnlyIfAllIsAsItWasRead) {
  const Record absent = etcd.get("/k");
  EXPECT_TRUE(is_unchanged(etcd, absent));
  put(etcd, "/k", "one");
  EXPECT_FALSE(is_unchanged(etcd, absent));
  const Record first = etcd.get("/k");
  EXPECT_TRUE(is_unchanged(etcd, first));
  put(etcd, "/k", "two");
  EXPECT_FALSE(is_unchanged(etcd, first));

  Transaction refused;
  refused.expect(first);
  refused.erase("/k");
  EXPECT_FALSE(etcd.commit(refused));
  EXPECT_EQ(etcd.get("/k").value, "two");
  EXPECT_EQ(etcd.traffic().conflicts, 3);
}

TEST_F(EtcdClient, IsNotFooledByARevisionThatARestoreRepeats) {
  server.save("old");
  put(etcd, "/k", "one");
  const Record stale = etcd.get("/k");
  server.restore("old");
  ASSERT_EQ(put(etcd, "/k", "two"), stale.modified);
  EXPECT_FALSE(is_unchanged(etcd, stale));
}

TEST_F(EtcdClient, ReadsAnyNumberOfKeysInOrder) {
  fill(etcd, 1100);
  put(etcd, "/t0", "just beyond the prefix");
  for (const size_t count : {0, 1, 511, 512, 513, 1024, 1100}) {
    size_t seen = 0;
    etcd.scan(count < 1100 ? KeyRange{nth_key(0), nth_key(count)} : KeyRange::under("/t/"),
              [&](const Record& record) { EXPECT_EQ(record.key, nth_key(seen++)); });
    EXPECT_EQ(seen, count);
  }
  EXPECT_EQ(etcd.page(KeyRange::under("/t/"), 7).size(), 7);

  std::vector<std::string> keys;
  for (size_t i = 1300; i > 1000; --i) keys.push_back(nth_key(i));
  const std::vector<Record> records = etcd.get(keys);
  ASSERT_EQ(records.size(), keys.size());
  for (size_t i = 0; i < keys.size(); ++i) {
    EXPECT_EQ(records[i].key, keys[i]);
    EXPECT_EQ(records[i].value, 1300 - i < 1100 ? std::to_string(1300 - i) : "");
  }
}

TEST_F(EtcdClient, FinishesAScanThatACompactionInterrupts) {
  fill(etcd, 1100);
  Etcd other({.endpoints = {server.url()}});
  size_t seen = 0;
  etcd.scan(KeyRange::under("/t/"), [&](const Record& record) {
    EXPECT_EQ(record.key, nth_key(seen));
    if (seen++ != 100) return;
    const std::string revision = std::to_string(put(other, nth_key(1000), "newer"));
    EXPECT_THAT(server.control({"compact", "--physical", revision}), HasSubstr("compacted"));
  });
  EXPECT_EQ(seen, 1100);
}

TEST_F(EtcdClient, KnowsTheLimitsOfATransaction) {
  EXPECT_TRUE(etcd.commit(many_puts(0, cluster::kMostOperations)));
  EXPECT_THAT([&] { etcd.commit(many_puts(0, cluster::kMostOperations + 1)); },
              ThrowsMessage<EtcdError>(AllOf(HasSubstr("too many"), HasSubstr("default limits"))));
  EXPECT_NE(put(etcd, "/k", std::string(cluster::kLargestRequest - 1024, 'x')), 0);
  // Beyond 2 MiB it is gRPC that refuses, in other words.
  for (const size_t size : {cluster::kLargestRequest, 2 * cluster::kLargestRequest}) {
    EXPECT_THAT([&] { put(etcd, "/k", std::string(size, 'x')); },
                ThrowsMessage<EtcdError>(HasSubstr("default limits")));
  }
}

TEST_F(EtcdClient, PassesOverEndpointsThatFailAndKeepsToOneThatWorks) {
  const Port refusing;
  const CannedServer hanging_up({""});
  const CannedServer leaderless(
      {CannedServer::http(503, R"({"message":"etcdserver: no leader"})")});
  Etcd client({.endpoints = {refusing.url(), hanging_up.url(), leaderless.url(), server.url()}});
  put(client, "/k", "one");
  EXPECT_EQ(client.get("/k").value, "one");
  EXPECT_EQ(hanging_up.requests(), 1);
  EXPECT_EQ(leaderless.requests(), 1);
}

TEST_F(EtcdClient, NamesEveryEndpointWhenNoneAnswersAndGoesOnAfterARestart) {
  const Port refusing;
  Etcd client({.endpoints = {server.url(), refusing.url()}});
  put(client, "/k", "one");
  server.kill();
  EXPECT_THAT([&] { client.get("/k"); },
              ThrowsMessage<EtcdError>(AllOf(HasSubstr("Cannot reach etcd"),
                                             HasSubstr(server.url()), HasSubstr(refusing.url()))));
  server.wipe();
  EXPECT_FALSE(client.get("/k").exists());
}

TEST(EtcdTls, NeedsTheRightAuthorityAndAClientCertificate) {
  const Certificates ours;
  const Certificates theirs;
  const EtcdServer server({.tls = &ours});
  Etcd trusted({{server.url()}, ours.authority(), ours.certificate(), ours.key()});
  put(trusted, "/k", "one");
  EXPECT_EQ(trusted.get("/k").value, "one");

  const std::vector<std::pair<Contact, std::string>> refused = {
      {{{server.url()}, theirs.authority(), ours.certificate(), ours.key()}, "certificate"},
      {{{server.url()}, "", ours.certificate(), ours.key()}, "certificate"},
      {{{server.url()}, ours.authority()}, ""},
      {{{server.url()}, ours.authority(), theirs.certificate(), theirs.key()}, ""},
      {{{server.url()}, ours.authority(), ours.certificate(), theirs.key()}, "key"},
      {{{server.url()}, ours.authority() + ".gone", ours.certificate(), ours.key()}, ".gone"},
      {{{server.url()}, ours.authority(), ours.certificate() + ".gone", ours.key()}, ".gone"},
      {{{server.url()}, ours.authority(), ours.certificate(), ours.key() + ".gone"},
       ".gone: No such file"},
      {{{"http" + server.url().substr(5)}}, ""}};
  for (const auto& attempt : refused) {
    EXPECT_THAT([&] { put(*std::make_unique<Etcd>(attempt.first), "/k", "two"); },
                ThrowsMessage<EtcdError>(
                    AllOf(HasSubstr(attempt.first.endpoints[0]), HasSubstr(attempt.second))));
  }
  EXPECT_EQ(trusted.get("/k").value, "one");
}

TEST(EtcdAnswers, AnElectionIsWaitedFor) {
  const CannedServer server({CannedServer::http(503, R"({"message":"etcdserver: leader changed"})"),
                             CannedServer::http(200, R"({"header":{"cluster_id":"7"}})")});
  Etcd client({.endpoints = {server.url()}});
  EXPECT_TRUE(client.page(KeyRange::under("/t/"), 1).empty());
  EXPECT_EQ(client.identity(), 7);
  EXPECT_EQ(server.requests(), 2);
}

TEST(EtcdAnswers, AServerWithNoGatewayIsExplained) {
  const CannedServer server({CannedServer::http(404, "404 page not found")});
  EXPECT_THAT([&] { Etcd({.endpoints = {server.url()}}).get("/k"); },
              ThrowsMessage<EtcdError>(HasSubstr("--enable-grpc-gateway")));
}

TEST(EtcdAnswers, ARefusalIsQuotedInWhateverFormItComes) {
  for (const auto& [body, quoted] : std::map<std::string, std::string>{
           {"CommonName will be ignored\n", "HTTP status 400: CommonName will be ignored)"},
           {R"({"error":"no such user"})", "no such user"},
           {"<html>\r\n <b>Denied\x1b</b>\n", "<html> <b>Denied\\x1b</b>)"},
           {"", "HTTP status 400)"}}) {
    const CannedServer server({CannedServer::http(400, body)});
    EXPECT_THAT([&] { Etcd({.endpoints = {server.url()}}).get("/k"); },
                ThrowsMessage<EtcdError>(
                    AllOf(HasSubstr(quoted), testing::Not(HasSubstr("--enable-grpc-gateway")))));
  }
}

TEST(EtcdAnswers, NonsenseIsAnErrorAndNeverAMissingKey) {
  const auto with = [](const std::string& response) {
    return R"({"header":{},"succeeded":true,"responses":[)" + response + "]}";
  };
  const auto with_pair = [&](const std::string& pair) {
    return with(R"({"response_range":{"kvs":[)" + pair + "]}}");
  };
  for (const std::string& body : std::vector<std::string>{
           "", "<html>", "[]", "{}", R"({"header":7})", R"({"header":{}})",
           R"({"header":{"cluster_id":"x"}})", with("7"), with("{}"), with_pair("7"),
           with_pair("{}"), with_pair(R"({"key":"!","mod_revision":"2"})"),
           with_pair(R"({"key":"L2s=","value":3,"mod_revision":"2"})"),
           with_pair(R"({"key":"L2s=","mod_revision":"-2"})")}) {
    const CannedServer server({CannedServer::http(200, body)});
    EXPECT_THROW(Etcd({.endpoints = {server.url()}}).get("/k"), EtcdError) << body;
  }
}

// Checking connects to nothing.
TEST(EtcdContact, RefusesWhatCannotBeRight) {
  for (const char* endpoint :
       {"", "127.0.0.1:1", "http://", "ftp://127.0.0.1:1", "unix:///none", "http://127.0.0.1:1/v3",
        "http://user@127.0.0.1:1", "http://127.0.0.1:1 ", "http://127.0.0.1:1\r\nX: y",
        "http://127.0.0.1:65536", "http://127.0.0.1:port", "http://[::1", "http://:1"}) {
    EXPECT_THAT([&] { Contact{{endpoint}}.check(); },
                ThrowsMessage<UsageError>(HasSubstr("https://HOST:PORT")))
        << endpoint;
  }
  const std::string secure = "https://127.0.0.1:1";
  for (const Contact& contact :
       {Contact{}, Contact{std::vector(17, secure)}, Contact{{secure}, "ca", "cert"},
        Contact{{secure}, "ca", "", "key"}, Contact{{secure, "http://127.0.0.1:1"}, "ca"}}) {
    EXPECT_THROW(contact.check(), UsageError);
  }
  EXPECT_NO_THROW(
      (Contact{{secure, "https://[::1]:1", "https://e-1.invalid"}, "ca", "cert", "key"}.check()));
}

}  // namespace
}  // namespace dedup::sim
