// One Wi-Fi cell in ns-3, as the reference for airmend's simulator. bench/ns3.sh builds and runs it.
//
// The access point sends a video to its first station. The scenarios are those of
// crates/airmend-sim/tests/protocol/ns3.rs, which holds what this program prints.

#include <ns3/applications-module.h>
#include <ns3/core-module.h>
#include <ns3/internet-module.h>
#include <ns3/mobility-module.h>
#include <ns3/propagation-module.h>
#include <ns3/traffic-control-module.h>
#include <ns3/wifi-module.h>

#include <cstdio>
#include <string>

using namespace ns3;

namespace {

struct Radio {
    WifiStandard standard;
    const char *channel;
    const char *mode;
    const char *control_mode;
    const char *basic_mode;
    unsigned streams;
};

const Radio G_54{WIFI_STANDARD_80211g, "{0, 20, BAND_2_4GHZ, 0}", "ErpOfdmRate54Mbps", "ErpOfdmRate24Mbps",
                 "ErpOfdmRate6Mbps", 1};
const Radio AC_130{WIFI_STANDARD_80211ac, "{0, 20, BAND_5GHZ, 0}", "VhtMcs7", "OfdmRate24Mbps", "OfdmRate6Mbps", 2};
const Radio AX_172{WIFI_STANDARD_80211ax, "{0, 20, BAND_5GHZ, 0}", "HeMcs7", "OfdmRate24Mbps", "OfdmRate6Mbps", 2};

struct Scenario {
    const char *name;
    Radio radio;
    // The video has this many packets in each frame.
    unsigned burst;
    double attempt_loss;
    unsigned attempts;
    unsigned queue;
    bool is_multicast;
    bool is_fair;
    // The stations that send the background. With none, the access point sends it to a second station.
    unsigned stations;
    double background_rate;
};

const Scenario SCENARIOS[] = {
    {"overload", AC_130, 400, 0.0, 7, 1000, false, false, 0, 0.0},
    {"contention", AX_172, 60, 0.1, 64, 1000, false, false, 4, 40e6},
    {"retries", G_54, 16, 0.3, 3, 1000, false, false, 0, 0.0},
    {"multicast", AC_130, 4, 0.05, 7, 1000, true, false, 4, 20e6},
    {"fair-queue", G_54, 16, 0.0, 7, 1000, false, true, 0, 30e6},
};

const unsigned VIDEO_BYTES = 1200;
const unsigned BACKGROUND_BYTES = 1000;
const uint16_t VIDEO_PORT = 5000;
const uint16_t BACKGROUND_PORT = 5002;
const double FRAME_INTERVAL = 0.025;

// Stations associate before the start. What is sent after the warm-up and before the end is counted.
const double START = 1.0;
const double WARM = 2.0;
const double END = 12.0;
const double DRAIN = 0.5;

struct Video {
    Ptr<Socket> socket;
    unsigned burst = 0;
    uint64_t sent = 0;
    uint64_t received = 0;
    double delay_sum = 0;

    static bool counts(const Time &sent_at) { return sent_at >= Seconds(WARM) && sent_at < Seconds(END); }

    void send_frame() {
        for (unsigned i = 0; i < burst; i++) {
            const SeqTsHeader stamp;
            const Ptr<Packet> packet = Create<Packet>(VIDEO_BYTES - stamp.GetSerializedSize());
            packet->AddHeader(stamp);
            socket->Send(packet);
            sent += counts(Simulator::Now());
        }
        Simulator::Schedule(Seconds(FRAME_INTERVAL), &Video::send_frame, this);
    }

    void receive(Ptr<Socket> from) {
        while (const Ptr<Packet> packet = from->Recv()) {
            SeqTsHeader stamp;
            packet->RemoveHeader(stamp);
            if (counts(stamp.GetTs())) {
                received++;
                delay_sum += (Simulator::Now() - stamp.GetTs()).GetSeconds();
            }
        }
    }
};

// Every node hears every other equally well, so the signal loses nothing and a collision has no winner.
NetDeviceContainer install_radios(const Scenario &scenario, const NodeContainer &nodes) {
    const Radio &radio = scenario.radio;
    // A fair queue sits above the radio's own, which must be short for it to have any say.
    const QueueSize queue(PACKETS, scenario.is_fair ? 1 : scenario.queue);
    Config::SetDefault("ns3::WifiMacQueue::MaxSize", QueueSizeValue(queue));
    Config::SetDefault("ns3::WifiMacQueue::MaxDelay", TimeValue(Seconds(END)));
    MobilityHelper().Install(nodes);

    YansWifiChannelHelper channel;
    channel.SetPropagationDelay("ns3::ConstantSpeedPropagationDelayModel");
    channel.AddPropagationLoss("ns3::FixedRssLossModel", "Rss", DoubleValue(-40));
    YansWifiPhyHelper phy;
    phy.SetChannel(channel.Create());
    phy.Set("ChannelSettings", StringValue(radio.channel));
    for (const char *count : {"Antennas", "MaxSupportedTxSpatialStreams", "MaxSupportedRxSpatialStreams"}) {
        phy.Set(count, UintegerValue(radio.streams));
    }

    WifiHelper wifi;
    wifi.SetStandard(radio.standard);
    wifi.ConfigHeOptions("GuardInterval", TimeValue(NanoSeconds(800)), "MpduBufferSize", UintegerValue(256));
    wifi.SetRemoteStationManager("ns3::ConstantRateWifiManager", "DataMode", StringValue(radio.mode), "ControlMode",
                                 StringValue(radio.control_mode), "NonUnicastMode", StringValue(radio.basic_mode),
                                 "MaxSsrc", UintegerValue(scenario.attempts));

    // Linux keeps an aggregate within 4 ms. At these rates ns-3's default of 65,535 bytes comes closest to that.
    NetDeviceContainer devices;
    for (uint32_t node = 0; node < nodes.GetN(); node++) {
        WifiMacHelper mac;
        mac.SetType(node == 0 ? "ns3::ApWifiMac" : "ns3::StaWifiMac", "Ssid", SsidValue(Ssid("cell")), "QosSupported",
                    BooleanValue(true));
        devices.Add(wifi.Install(phy, mac, nodes.Get(node)));
    }
    return devices;
}

void send_background(const Ptr<Node> &from, const Ipv4Address &to, double rate) {
    OnOffHelper source("ns3::UdpSocketFactory", InetSocketAddress(to, BACKGROUND_PORT));
    source.SetConstantRate(DataRate(static_cast<uint64_t>(rate)), BACKGROUND_BYTES);
    source.Install(from).Start(Seconds(START + CreateObject<UniformRandomVariable>()->GetValue(0, 0.01)));
}

void run(const Scenario &scenario) {
    NodeContainer nodes(2 + std::max(scenario.stations, 1U));
    const NetDeviceContainer devices = install_radios(scenario, nodes);
    InternetStackHelper().Install(nodes);
    const Ipv4InterfaceContainer hosts = Ipv4AddressHelper("10.0.0.0", "255.255.255.0").Assign(devices);
    NeighborCacheHelper().PopulateNeighborCache();
    TrafficControlHelper().Uninstall(devices);
    if (scenario.is_fair) {
        TrafficControlHelper fair;
        fair.SetRootQueueDisc("ns3::FqCoDelQueueDisc", "MaxSize", QueueSizeValue(QueueSize(PACKETS, scenario.queue)),
                              "Target", StringValue("20ms"));
        fair.Install(devices.Get(0));
    }

    const auto loss = CreateObject<RateErrorModel>();
    loss->SetUnit(RateErrorModel::ERROR_UNIT_PACKET);
    loss->SetRate(scenario.attempt_loss);
    const Ptr<WifiPhy> receiver = DynamicCast<WifiNetDevice>(devices.Get(1))->GetPhy();
    Simulator::Schedule(Seconds((START + WARM) / 2), &WifiPhy::SetPostReceptionErrorModel, receiver, loss);

    PacketSinkHelper("ns3::UdpSocketFactory", InetSocketAddress(Ipv4Address::GetAny(), BACKGROUND_PORT)).Install(nodes);
    for (unsigned station = 0; station < scenario.stations; station++) {
        send_background(nodes.Get(2 + station), hosts.GetAddress(0), scenario.background_rate / scenario.stations);
    }
    if (scenario.stations == 0 && scenario.background_rate > 0) {
        send_background(nodes.Get(0), hosts.GetAddress(2), scenario.background_rate);
    }

    Video video{Socket::CreateSocket(nodes.Get(0), UdpSocketFactory::GetTypeId()), scenario.burst};
    video.socket->SetAllowBroadcast(true);
    video.socket->Connect(InetSocketAddress(scenario.is_multicast ? "10.0.0.255" : hosts.GetAddress(1), VIDEO_PORT));
    const Ptr<Socket> player = Socket::CreateSocket(nodes.Get(1), UdpSocketFactory::GetTypeId());
    player->Bind(InetSocketAddress(Ipv4Address::GetAny(), VIDEO_PORT));
    player->SetRecvCallback(MakeCallback(&Video::receive, &video));
    Simulator::Schedule(Seconds(START), &Video::send_frame, &video);

    Simulator::Stop(Seconds(END + DRAIN));
    Simulator::Run();
    const auto received = static_cast<double>(video.received);
    std::printf("%-12s %7.2f Mbit/s %8.2f ms %7.2f%% lost\n", scenario.name,
                received * VIDEO_BYTES * 8 / (END - WARM) / 1e6, 1e3 * video.delay_sum / received,
                100 * (1 - received / static_cast<double>(video.sent)));
    Simulator::Destroy();
}

} // namespace

int main(int argc, char **argv) {
    std::string name;
    CommandLine line;
    line.AddValue("scenario", "The one to run, in place of all", name);
    line.Parse(argc, argv);
    for (const Scenario &scenario : SCENARIOS) {
        if (name.empty() || name == scenario.name) {
            run(scenario);
        }
    }
}
