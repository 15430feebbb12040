"""Seeded miniSEED, written by the library that defines the format."""

import numpy as np
import pymseed

START = np.datetime64("2024-01-01T00:00:00", "ns")


def mseed(name, samples, rate=10.0, start=0.0, version=2):
    """Records of one channel, such as XX.A..BHZ, from `start` seconds after START."""
    record = pymseed.MS3Record()
    record.sourceid = pymseed.nslc2sourceid(*name.split("."))
    record.formatversion, record.reclen, record.samprate = version, 512, rate
    record.starttime = int(START.astype(np.int64)) + round(start * 1e9)
    if isinstance(samples, str):
        record.encoding = pymseed.DataEncoding.TEXT
        return b"".join(record.generate(samples, "t"))
    whole = np.asarray(samples).dtype.kind == "i"
    record.encoding = pymseed.DataEncoding.STEIM2 if whole else pymseed.DataEncoding.FLOAT64
    return b"".join(record.generate(np.asarray(samples).tolist(), "i" if whole else "d"))
