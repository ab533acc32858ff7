package traces_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nearhit/nearhit/traces"
)

const (
	fccHeader = "unit_id,dtime,target,address,fetch_time,bytes_total,bytes_sec,bytes_sec_interval,warmup_time," +
		"warmup_bytes,sequence,threads,successes,failures,location_id\n"
	iperfTest = `{"start":{},"intervals":[{"sum":{"seconds":1,"bits_per_second":9e6,"omitted":true}},` +
		`{"sum":{"seconds":2,"bits_per_second":4e6}}]}`
)

// Each want lists the links, as "name seconds@Mbit/s", and then any notes.
var readable = map[string]struct {
	text string
	opts traces.Options
	want string
}{
	"fcc": {text: fccHeader +
		"7,2019-01-02 05:00:00,a,192.0.2.9,10000000,1,375000,500000,1,1,1,3,1,0,4\n" +
		"7,2019-01-02 05:00:00,a,192.0.2.9,5000000,1,250000,250000,1,1,0,3,1,0,4\n" +
		"8,2019-01-02 05:00:00,a,192.0.2.9,10000000,1,125000,9,1,1,5,3,1,0,4\n" +
		"8,2019-01-02 06:00:00,a,,NULL,0,NULL,0,0,0,0,3,0,1,4\n",
		want: "unit_id=7 10@3; unit_id=8 10@1; left out 1 of 4 rows because their test failed"},
	"fcc webget": {
		text: "unit_id,dtime,target,fetch_time,bytes_total,bytes_sec,ttfb_total_time\n" +
			"7,2019-01-02 05:00:00,http://a,2000000,1,250000,3\n",
		want: "2@2",
	},
	"puffer": {
		text: "time (ns GMT),session_id,index,rtt,delivery_rate\n1600000002000000000,x=,0,9,125000\n" +
			"1600000000000000000,x=,0,9,1\n1600000000000000000,y=,0,9,1\n",
		want: `session_id=x= 2@1; left out 1 of 2 links, such as "session_id=y=", because they cover no time`,
	},
	"lumos5g": {
		text: "run_num,seq_num,movingSpeed,Throughput\n1,1.0,3,100\n1,2.0,3,300\n2,1.0,3,50\n",
		want: "run_num=1 2@200; run_num=2 1@50",
	},
	"iperf3":       {text: iperfTest, want: "2@4"},
	"iperf3 twice": {text: iperfTest + iperfTest, want: "test=1 2@4; test=2 2@4"},
	"iperf3 stream": {
		text: `{"event":"start","data":{}}` + "\n" +
			`{"event":"interval","data":{"sum":{"seconds":1,"bits_per_second":1e6},"sum_bidir_reverse":{"seconds":1,` +
			`"bits_per_second":2e6}}}`,
		want: "test=1 1@1; test=1,reverse 1@2",
	},
	"grafana": {
		text: "sep=,\nTime,wan\n2025-05-01 00:00:00,0 b/s\n2025-05-01 00:00:10,500 kb/s\n2025-05-01 00:00:15,\n" +
			"2025-05-01 00:00:20,1.5 Mb/s\n",
		want: "20@1; left out 1 of 4 rows because they have no rate, the first on line 5",
	},
	"binary units": {text: "Time,wan\n1700000000000,1 MiB/s\n1700000300000,1 MiB/s\n", want: "300@8.389"},
	"chosen rate": {
		text: "Time,in,out\n0,1 Mb/s,2 Mb/s\n5,1 Mb/s,2 Mb/s\n",
		opts: traces.Options{RateColumn: "OUT"},
		want: "5@2",
	},
	"speedtest-cli": {
		text: "Server ID,Sponsor,Timestamp,Download,Upload\n4,P,2025-05-01T00:00:00Z,3e6,1\n" +
			"5,Q,2025-05-01T01:00:00Z,3e6,1\n",
		want: "3600@3",
	},
	"ookla": {
		text: "date,server id,download,upload,download bytes,download latency\n" +
			"Thu May  1 00:00:00 CEST 2025,4,1,1,9,9\nThu May  1 00:01:00 CEST 2025,4,250000,1,9,9\n",
		want: "60@2",
	},
	"ookla json": {
		text: `{"type":"result","timestamp":"2025-05-01T00:00:00Z",` +
			`"download":{"bandwidth":1}}{"type":"log"}{"type":"result","timestamp":"2025-05-01T00:01:00Z",` +
			`"download":{"bandwidth":250000}}`,
		want: "60@2",
	},
	"speedtest json": {
		text: `[{"timestamp":"2025-05-01T00:00:00Z","download":1},{"timestamp":"2025-05-01T00:01:00Z","download":2e6}]`,
		want: "60@2",
	},
	"two hosts": {text: "t,host,mbps\n0,p,1\n0,q,9\n4,p,1\n4,q,9\n", want: "host=p 4@1; host=q 4@9"},
	"chosen link": {
		text: "t,isp,mbps\n0,p,1\n1,q,9\n4,p,1\n5,q,9\n",
		opts: traces.Options{LinkColumn: "isp"},
		want: "isp=p 4@1; isp=q 4@9",
	},
	"one link": {
		text: "t,isp,mbps\n0,p,1\n1,q,9\n2,p,1\n",
		opts: traces.Options{LinkColumn: "none"},
		want: "2@5",
	},
	"row numbers": {text: "id,t,state,mbps\n1,0,D,1\n2,1,D,2\n3,2,I,2\n4,3,I,2\n", want: "3@2"},
	"unit column": {text: "t,rate,unit\n0,1,Mbps\n1,500,kbps\n2,1.5,Mbps\n", want: "2@1"},
	"units row":   {text: "time,rate\nms,kbit/s\n0,1\n500,2000\n", want: "0.5@2"},
	"clock put back": {
		text: "Timestamp,DL_bitrate\n2021.01.01_00.00.00,1\n2021.01.01_00.00.02,3000\n2021.01.01_00.00.01,1000\n",
		want: "2@2",
	},
	"newest first": {
		text: "time,mbps\n2025-05-01 00:00:20,3\n2025-05-01 00:00:10,1\n2025-05-01 00:00:00,9\n",
		want: "20@2",
	},
	"serial days": {text: "time,mbps\n45000.5,1\n45000.5001157407,2\n", want: "10@2"},
	"day first":   {text: "time,mbps\n30/04/2025 23:59:50,1\n01/05/2025 00:00:10,2\n", want: "20@2"},
	"month first": {text: "time,mbps\n4/30/2025 11:59 PM,1\n5/1/2025 12:01 AM,2\n", want: "120@2"},
	"one day":     {text: "time,mbps\n01/02/2025 10:00:00,1\n01/02/2025 10:00:05,2\n", want: "5@2"},
	"chosen order": {
		text: "time,mbps\n01/02/2025 23:59:59,1\n01/03/2025 00:00:01,2\n",
		opts: traces.Options{DateOrder: "mdy"},
		want: "2@2",
	},
	"date and time": {
		text: "Date;Time;Download (Mbit/s);Upload (Mbit/s)\n01.02.2025;23:59:59;1;1\n02.02.2025;00:00:01;2,5;1\n",
		want: "2@2.5",
	},
	"line in a cell": {text: "t,note,mbps\n0,\"a\nb\",1\n1,c,2\n", want: "1@2"},
	"few packets":    {text: "500\n1000\n", opts: traces.Options{TimeUnit: "ms"}, want: "1@0.024"},
}

func TestExportsGiveATraceForEachLink(t *testing.T) {
	for name, c := range readable {
		var links, notes []string
		c.opts.Noted = func(note string) { notes = append(notes, note) }
		found, err := traces.ReadAll(strings.NewReader(c.text), c.opts)
		for _, trace := range found {
			links = append(links, strings.TrimSpace(fmt.Sprintf("%s %.4g@%.4g", trace.Name, trace.Seconds(),
				trace.MeanMbps())))
		}
		if got := strings.Join(append(links, notes...), "; "); got != c.want {
			t.Errorf("%s: got %q, %v; want %q", name, got, err, c.want)
		}
	}
}

func TestWhatCouldBeMisreadIsRefused(t *testing.T) {
	for text, want := range map[string]string{
		"t,host,mbps\n0,p,1\n0,q,9\n4,p,1\n4,q,9\n":                     `"host=p"`,
		"t,isp,mbps\n0,p,1\n1,p,1\n2,q,9\n3,q,9\n":                      `--link-column "isp"`,
		"t,k,mbps\n0,1,1\n1,2,9\n2,1,1\n3,2,9\n4,1,1\n5,2,9\n":          `--link-column "k"`,
		"t,client,mbps\n0,p,1\n1,q,9\n2,r,5\n":                          "--link-column none",
		"t,host,mbps\n0,p,1\n1,,9\n2,p,1\n":                             `line 3: "host" is empty`,
		"time_s;rate_kbps\n0;2.000\n1;950\n":                            "thousands or decimals",
		"time_s,rate_kbps\n0,\n1,\n":                                    "is empty",
		"0 1\n0 9\n1 1\n1 9\n":                                          "repeat a time",
		"Time,in,out\n0,1 Mb/s,2 Mb/s\n5,1 Mb/s,2 Mb/s\n":               `"in", "out"; choose one with --rate-column`,
		"time,upload_mbps,loss_rate\n0,1,0\n1,1,0\n":                    "--rate-column",
		"Time,wan\n0,1 Mb/s\n5,700\n":                                   "line 3: the unit",
		"time,mbps\n2025-05-01 00:00:00,#REF!\n2025-05-01 00:00:05,1\n": "line 2",
		"time,mbps\n#REF!,#REF!\n1,1\n2,1\n":                            "line 2",
		"time,mbps\n01/02/2025 23:59:59,1\n01/03/2025 00:00:01,2\n":     "--date-order",
		"time,mbps\n13/02/2025 10:00,1\n02/14/2025 10:00,2\n":           "line 3",
		"time,mbps\n2025-03-30 01:59 CET,1\n2025-03-30 03:00 CEST,2\n":  "time zone",
		"time,mbps\n1700000000,1\n1700000009,1\n1700000005,1\n":         "line 4: time runs backwards",
		"time,mbps\n45000.25,1\n45000.5,1\n":                            "--time-unit",
		"0 7 50 9 30 11\n1 7 50 9 30 11\n2 7 50 9 30 11\n":              "not an HSDPA log",
		"2\n3\n3\n7\n": "add a time column",
		`{"start":{},"intervals":[],"error":"unable to connect"}`:        "unable to connect",
		`{"start":{},"intervals":[{"sum":{"bits_per_second":1000000}}]}`: "interval 1",
	} {
		_, err := traces.Read(strings.NewReader(text), traces.Options{})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestLoadNamesLinksAndAssumedUnits(t *testing.T) {
	path := filepath.Join(t.TempDir(), "rates.csv")
	if err := os.WriteFile(path, []byte(readable["two hosts"].text), 0o600); err != nil {
		t.Fatal(err)
	}
	found, err := traces.Load(path, traces.Options{})
	if err != nil || len(found) != 2 || found[1].Name != path+"#host=q" || found[1].Assumed != "times in seconds" {
		t.Fatal(found, err)
	}
}

func FuzzRead(f *testing.F) {
	for _, text := range []string{
		"0 1\n1 2\n", "1 9 0 0 100 10\n", "time_ms;rate_kbps\n0;1\n5;2,5\n", "5\n9\n",
		`[{"duration_ms":1,"bandwidth_kbps":1}]`,
	} {
		f.Add(text)
	}
	for _, c := range readable {
		f.Add(c.text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		found, err := traces.ReadAll(strings.NewReader(text), traces.Options{})
		if err == nil && len(found) == 0 {
			t.Error("neither a trace nor an error")
		}
		for _, trace := range found {
			if !(trace.Seconds() > 0 && trace.MeanMbps() >= 0) {
				t.Errorf("read as %v", trace.Samples())
			}
		}
	})
}
