// A SoapySDR driver for the tests: it plays and records cf32 files, and touches no hardware.
//
//   driver=viterbinet_file   with any of:
//   path=FILE       what to play or record; FILE.settings gets the rate, frequency and gain
//   overflow_at=N   after N samples, report an overflow and skip `dropped` samples
//   dropped=N
//   dies_at=N       after N samples, only time out, as an unplugged radio does
//   rate_step=HZ    round the sample rate to a multiple of this
//   busy=1          refuse to open a stream
//
// Like a radio, it never ends: silence follows the file.
//
// With mode=NAME, it is a model of a real radio: see soapy_radio_modes.hpp.

#include "soapy_radio_modes.hpp"

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Formats.hpp>
#include <SoapySDR/Registry.hpp>

#include <algorithm>
#include <cmath>
#include <cstdio>
#include <stdexcept>

namespace {

constexpr size_t NEVER = size_t(1) << 60;

size_t number(const Kwargs& args, const std::string& key, size_t fallback)
{
    return args.count(key) ? std::stoull(args.at(key)) : fallback;
}

class FileRadio : public SoapySDR::Device
{
public:
    explicit FileRadio(const Kwargs& args)
        : path(args.at("path")),
          overflow_at(number(args, "overflow_at", NEVER)),
          dropped(number(args, "dropped", 0)),
          dies_at(number(args, "dies_at", NEVER)),
          rate_step(number(args, "rate_step", 1)),
          busy(number(args, "busy", 0))
    {
    }

    size_t getNumChannels(int) const override { return 1; }
    std::vector<std::string> listAntennas(int direction, size_t) const override
    {
        return { direction == SOAPY_SDR_TX ? "TX" : "RX" };
    }

    RangeList getSampleRateRange(int, size_t) const override { return { Range(2e5, 3.2e6) }; }
    double getSampleRate(int, size_t) const override { return rate; }
    void setSampleRate(int, size_t, double hz) override
    {
        rate = std::round(hz / rate_step) * rate_step;
    }

    RangeList getFrequencyRange(int, size_t) const override { return { Range(24e6, 1.7e9) }; }
    double getFrequency(int, size_t) const override { return frequency; }
    void setFrequency(int, size_t, double hz, const Kwargs&) override { frequency = hz; }

    Range getGainRange(int, size_t) const override { return Range(0, 50); }
    double getGain(int, size_t) const override { return gain; }
    void setGain(int, size_t, double db) override { gain = db; }

    size_t getStreamMTU(Stream*) const override { return 8192; }

    Stream* setupStream(int direction,
                        const std::string& format,
                        const std::vector<size_t>&,
                        const Kwargs&) override
    {
        if (busy)
            throw std::runtime_error("the device is busy");
        if (format != SOAPY_SDR_CF32)
            throw std::runtime_error("only CF32 is supported");
        file = std::fopen(path.c_str(), direction == SOAPY_SDR_TX ? "wb" : "rb");
        FILE* settings = std::fopen((path + ".settings").c_str(), "w");
        if (!file || !settings)
            throw std::runtime_error("cannot open " + path);
        std::fprintf(settings, "%f %f %f\n", rate, frequency, gain);
        std::fclose(settings);
        return reinterpret_cast<Stream*>(this);
    }

    void closeStream(Stream*) override { std::fclose(file); }

    int readStream(Stream*, void* const* buffers, size_t room, int& flags, long long&, long) override
    {
        flags = 0;
        if (position == dies_at)
            return time_out();
        if (position == overflow_at) {
            overflow_at = NEVER;
            std::fseek(file, dropped * sizeof(Sample), SEEK_CUR);
            return SOAPY_SDR_OVERFLOW;
        }
        const size_t count = std::min({ room, overflow_at - position, dies_at - position });
        Sample* samples = static_cast<Sample*>(buffers[0]);
        const size_t played = std::fread(samples, sizeof(Sample), count, file);
        std::fill(samples + played, samples + count, Sample());
        pause_for(count / rate);
        position += count;
        return count;
    }

    int writeStream(Stream*, const void* const* buffers, size_t offered, int&, long long, long) override
    {
        if (position == dies_at)
            return time_out();
        // A radio often takes less than it is offered.
        const size_t count = std::min({ offered, size_t(3000), dies_at - position });
        position += count;
        return std::fwrite(buffers[0], sizeof(Sample), count, file);
    }

private:
    static int time_out()
    {
        pause_for(0.05);
        return SOAPY_SDR_TIMEOUT;
    }

    const std::string path;
    size_t overflow_at;
    const size_t dropped, dies_at, rate_step, busy;
    size_t position = 0;
    double rate = 1e6, frequency = 0, gain = -1;
    FILE* file = nullptr;
};

SoapySDR::KwargsList find(const Kwargs& args) { return { args }; }
SoapySDR::Device* make(const Kwargs& args)
{
    if (args.count("mode"))
        return new ModelRadio(args);
    return new FileRadio(args);
}

SoapySDR::Registry registration("viterbinet_file", find, make, SOAPY_SDR_ABI_VERSION);

} // namespace
