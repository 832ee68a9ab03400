// The test driver's modes: six radios, as awkward as their drivers' source says they are.
//
//   mode=rtlsdr   Receives only, in whole buffers. A stop that comes before its reading thread
//                 runs is lost, and hangs.
//   mode=hackrf   Sends only whole buffers of 131,072 samples, whatever the flags say. 15 wait in
//                 the driver and 4 in USB transfers, and closing the stream discards them all.
//                 Each stop switches off its amplifier and its bias tee (bias_tx=true).
//   mode=pluto    Sends only whole buffers of 4,096, unless a write ends a burst. 4 wait in the
//                 kernel, and closing the stream discards them. It reports no overflow.
//   mode=lime     Takes 2,040 samples at a time into a FIFO of 4 million, which closing the stream
//                 discards. It reports no overflow.
//   mode=sdrplay  Receives only. Its gains are reductions, which SoapySDR adds up as gains.
//   mode=b200     Takes a bandwidth of 0 as its narrowest filter, 200 kHz.
//   mode=airspy   Is no model. It only lists two fixed rates, the higher one first.
//
// Each has its rates, gains, antennas, converter bits, DC spike and I/Q imbalance. Options:
//
//   path=FILE     the air (soapy_air.hpp). FILE.log gets a line for each mishap, and
//                 FILE.settings the true gain, the bandwidth and the bias tee at the last start
//   ppm=N         the oscillator's error, in the carrier and in the sample clock
//   seed=N        of the noise
//   hangs=0       only log a lost stop
//   pace=demand   as fast as the program is. A sender's queue moves only when it is full
//   pace=real     a sender's queue drains at the sample rate, and the air waits when it is empty
//   pace=strict   nothing waits: a late sender leaves a gap, and a late receiver overflows

#pragma once

#include "soapy_air.hpp"

#include <SoapySDR/Device.hpp>

#include <atomic>
#include <chrono>
#include <deque>
#include <map>
#include <memory>
#include <mutex>
#include <thread>

using SoapySDR::Kwargs;
using SoapySDR::Range;
using SoapySDR::RangeList;
using SoapySDR::Stream;

inline void pause_for(double seconds)
{
    std::this_thread::sleep_for(std::chrono::duration<double>(seconds));
}

inline double now()
{
    const auto time = std::chrono::steady_clock::now().time_since_epoch();
    return std::chrono::duration<double>(time).count();
}

struct Mode {
    std::string key, antennas[2]; // Pairs are for transmitting, then receiving.
    double top_gains[2];
    RangeList rates;
    Range frequencies;
    size_t buffer, queue; // Samples, and buffers.
    bool ends_bursts;
    double ppm;
    Converter converter;
};

inline Mode mode_named(const std::string& name)
{
    if (name == "rtlsdr")
        return { "RTLSDR", { "", "RX" }, { 0, 49.6 },
                 { Range(225001, 300000), Range(900001, 3.2e6) }, Range(24e6, 1.764e9),
                 131072, 15, false, -5, { 127, { 0.02f, -0.015f }, 0.02f } };
    RangeList megahertz;
    for (double rate = 1e6; rate <= 20e6; rate += 1e6)
        megahertz.emplace_back(rate, rate);
    if (name == "hackrf")
        return { "HackRF", { "TX/RX", "TX/RX" }, { 61, 116 }, megahertz, Range(0, 7.25e9),
                 131072, 19, false, 20, { 127, { 0.016f, 0.008f }, 0.03f } };
    const Converter fine{ 2047, { 0.002f, 0.001f }, 0.005f };
    if (name == "pluto")
        return { "PlutoSDR", { "A", "A_BALANCED" }, { 89, 73 }, { Range(65105, 61.44e6) },
                 Range(70e6, 6e9), 4096, 4, true, 20, fine };
    if (name == "lime")
        return { "LimeSDR", { "BAND1", "LNAW" }, { 64, 73 }, { Range(1e5, 61.44e6) },
                 Range(1e5, 3.8e9), 2040, 2056, true, 1, fine };
    if (name == "sdrplay")
        return { "SDRplay", { "", "RX" }, { 0, 48 }, { Range(1e6, 1e6), Range(2e6, 10.66e6) },
                 Range(1e3, 2e9), 65536, 8, false, 1, fine };
    if (name == "b200")
        return { "b200", { "TX/RX", "RX2" }, { 89, 76 }, { Range(62500, 61.44e6) },
                 Range(70e6, 6e9), 2040, 16, true, 2, fine };
    if (name == "airspy")
        return { "Airspy", { "", "RX" }, { 0, 45 }, { Range(10e6, 10e6), Range(2.5e6, 2.5e6) },
                 Range(24e6, 1.8e9), 65536, 8, false, 1, fine };
    throw std::runtime_error("no mode " + name);
}

class ModelRadio : public SoapySDR::Device
{
public:
    explicit ModelRadio(const Kwargs& args)
        : args(args),
          mode(mode_named(args.at("mode"))),
          path(args.at("path")),
          pace(option("pace", "demand")),
          clock(1 + std::stod(option("ppm", std::to_string(mode.ppm))) / 1e6)
    {
    }

    std::string getDriverKey() const override { return mode.key; }
    size_t getNumChannels(int way) const override { return !mode.antennas[way].empty(); }
    std::vector<std::string> listAntennas(int way, size_t) const override
    {
        return { mode.antennas[way] };
    }

    RangeList getSampleRateRange(int, size_t) const override { return mode.rates; }
    double getSampleRate(int, size_t) const override { return std::floor(rate); }
    void setSampleRate(int, size_t, double hz) override
    {
        const double scaled_crystal = 28.8e6 * (1 << 22); // An RTL-SDR divides it by a multiple of 4.
        rate = is("RTLSDR") ? scaled_crystal / (4 * std::floor(scaled_crystal / hz / 4)) : hz;
    }

    RangeList getFrequencyRange(int, size_t) const override { return { mode.frequencies }; }
    double getFrequency(int, size_t) const override { return frequency; }
    void setFrequency(int, size_t, double hz, const Kwargs&) override { frequency = hz; }

    Range getGainRange(int way, size_t) const override { return Range(0, mode.top_gains[way]); }
    void setGain(int way, size_t channel, double db) override
    {
        if (is("SDRplay"))
            return Device::setGain(way, channel, db);
        amplifier = is("HackRF") && db > (way == SOAPY_SDR_TX ? 23 : 51) ? 14 : 0;
        gain = db - amplifier;
    }

    // Only the SDRplay's separate gains are modelled.
    std::vector<std::string> listGains(int, size_t) const override
    {
        using Names = std::vector<std::string>;
        return is("SDRplay") ? Names{ "IFGR", "RFGR" } : Names{};
    }
    Range getGainRange(int, size_t, const std::string& name) const override
    {
        return name == "IFGR" ? Range(20, 59) : Range(0, 9);
    }
    double getGain(int, size_t, const std::string& name) const override
    {
        return reductions.at(name);
    }
    void setGain(int, size_t, const std::string& name, double db) override
    {
        reductions[name] = db;
        gain = 59 + 9 - reductions["IFGR"] - reductions["RFGR"];
    }

    void setBandwidth(int, size_t, double hz) override
    {
        bandwidth = is("b200") ? std::max(hz, 200e3) : hz;
    }

    SoapySDR::ArgInfoList getSettingInfo() const override
    {
        SoapySDR::ArgInfo setting;
        setting.key = "bias_tx";
        return SoapySDR::ArgInfoList(is("HackRF"), setting);
    }
    void writeSetting(const std::string&, const std::string& value) override
    {
        bias_tee = value == "true";
    }

    size_t getStreamMTU(Stream*) const override { return mode.buffer; }

    Stream*
    setupStream(int way, const std::string&, const std::vector<size_t>&, const Kwargs&) override
    {
        if (writer || reader)
            throw std::runtime_error("stream already opened");
        if (way == SOAPY_SDR_TX)
            writer.reset(new AirWriter(path, rate * clock, frequency * clock));
        else
            reader.reset(new AirReader(
                path, rate * clock, frequency * clock, 0.012f, std::stoull(option("seed", "0"))));
        log((writer ? "sends at " : "receives at ") + std::to_string(long(rate)));
        return reinterpret_cast<Stream*>(this);
    }

    int activateStream(Stream*, int, long long, size_t) override
    {
        due = running_from = now() + START_SECONDS;
        active = true;
        std::ofstream(path + ".settings")
            << gain + amplifier << ' ' << (bandwidth ? bandwidth : rate) << ' ' << bias_tee << '\n';
        if (writer && pace != "demand")
            sender = std::thread([this] { drain(); });
        return 0;
    }

    int deactivateStream(Stream*, int, long long) override
    {
        if (is("RTLSDR") && now() < running_from) {
            log("lost stop");
            while (option("hangs", "1") == "1")
                pause_for(1);
        }
        active = false;
        amplifier = bias_tee = 0;
        if (sender.joinable())
            sender.join();
        return 0;
    }

    void closeStream(Stream*) override
    {
        queue.push_back(writer ? buffer : Samples());
        size_t unsent = 0;
        for (const Samples& samples : queue)
            unsent += samples.size() - std::count(samples.begin(), samples.end(), Sample());
        if (unsent)
            log("discarded " + std::to_string(unsent) + " samples of signal");
        queue.clear(), buffer.clear(), writer.reset(), reader.reset();
        handed_out = 0;
    }

    int writeStream(Stream*, const void* const* from, size_t offered, int& flags, long long, long)
        override
    {
        while (waiting() == mode.queue)
            pace == "demand" ? void(send_one()) : pause_for(0.001);
        const Sample* samples = static_cast<const Sample*>(from[0]);
        const size_t count = std::min(offered, mode.buffer - buffer.size());
        buffer.insert(buffer.end(), samples, samples + count);
        if (mode.ends_bursts && flags & SOAPY_SDR_END_BURST && count == offered)
            buffer.resize(mode.buffer);
        if (buffer.size() == mode.buffer) {
            std::lock_guard<std::mutex> guard(mutex);
            queue.push_back(std::move(buffer));
            buffer.clear();
        }
        return count;
    }

    int readStream(Stream*, void* const* into, size_t room, int& flags, long long&, long) override
    {
        flags = 0;
        if (handed_out == buffer.size())
            if (const int problem = receive_one())
                return problem;
        const size_t count = std::min(room, buffer.size() - handed_out);
        std::copy_n(&buffer[handed_out], count, static_cast<Sample*>(into[0]));
        handed_out += count;
        return count;
    }

private:
    static constexpr double START_SECONDS = 0.02;

    bool is(const std::string& key) const { return mode.key == key; }
    std::string option(const std::string& key, const std::string& fallback) const
    {
        return args.count(key) ? args.at(key) : fallback;
    }
    void log(const std::string& line) const
    {
        std::ofstream(path + ".log", std::ios::app) << line << '\n';
    }

    size_t waiting()
    {
        std::lock_guard<std::mutex> guard(mutex);
        return queue.size();
    }

    bool send_one()
    {
        std::unique_lock<std::mutex> guard(mutex);
        if (queue.empty())
            return false;
        const Samples samples = std::move(queue.front());
        queue.pop_front();
        guard.unlock();
        writer->send(samples, mode.converter);
        return true;
    }

    void drain()
    {
        for (; active; due += mode.buffer / rate) {
            pause_for(due - now());
            if (!send_one() && pace == "strict")
                writer->send(Samples(mode.buffer), mode.converter);
        }
    }

    int receive_one()
    {
        pause_for(running_from - now());
        const double seconds = mode.buffer / rate;
        const bool is_strict = pace == "strict";
        const bool overflows = is_strict && now() > due + (mode.queue + 1) * seconds;
        AirReader::Result result;
        buffer.resize(mode.buffer);
        do {
            result = reader->receive(buffer, mode.converter, !is_strict);
            due = is_strict ? due + seconds : now() + (result == AirReader::NOISE) * seconds;
        } while (overflows && due < now());
        const bool has_samples = !overflows && result != AirReader::NOT_YET;
        handed_out = has_samples ? 0 : buffer.size();
        pause_for(result == AirReader::NOT_YET ? 0.005 : due - now());
        if (overflows)
            log("overflow");
        const bool reports = overflows && !is("PlutoSDR") && !is("LimeSDR");
        return has_samples ? 0 : reports ? SOAPY_SDR_OVERFLOW : SOAPY_SDR_TIMEOUT;
    }

    const Kwargs args;
    const Mode mode;
    const std::string path, pace;
    const double clock; // The true rates over the nominal ones.
    double rate = 1e6, frequency = 0, running_from = 0, due = 0;
    double gain = 0, amplifier = 0, bandwidth = 0; // In dB, dB and Hz.
    std::map<std::string, double> reductions;
    bool bias_tee = false;
    std::unique_ptr<AirWriter> writer;
    std::unique_ptr<AirReader> reader;
    Samples buffer; // Being filled by the program, or being handed out to it.
    size_t handed_out = 0;
    std::deque<Samples> queue;
    std::mutex mutex;
    std::thread sender;
    std::atomic<bool> active{ false };
};
