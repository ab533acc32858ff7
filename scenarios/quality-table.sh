#!/usr/bin/env bash
# Encodes generated clips of unequal difficulty, one for each segment, and writes their sizes, their quality (100 × SSIM)
# and two scenarios that use them into a folder. It needs ffmpeg with libx264.
set -euo pipefail
mkdir -p "${1:?name the folder to write}"/{size,ssim}
cd "$1"
rm -f size/* ssim/*
frame=size=1280x720:rate=12
for clip in "gradients=$frame:seed=1:speed=0.05" "testsrc2=$frame" "testsrc2=$frame,noise=alls=6:allf=t" "mandelbrot=$frame:maxiter=100" \
	"mandelbrot=$frame:maxiter=100,scroll=h=0.01,noise=alls=3:allf=t" "life=size=320x180:rate=12:seed=1,scale=1280:720"; do
	echo "$clip" >&2
	ffmpeg -v error -y -f lavfi -t 4 -i "$clip" -pix_fmt yuv420p source.y4m
	for rung in 426x240_350k 640x360_600k 854x480_1000k 1280x720_2000k 1280x720_3000k; do
		rate=${rung#*_}
		ffmpeg -v error -y -i source.y4m -s "${rung%_*}" -c:v libx264 -preset veryfast -threads 1 -b:v "$rate" -maxrate "$rate" -bufsize "$rate" -x264-params nal-hrd=cbr -f h264 coded
		wc -c <coded >>"size/$rung"
		ffmpeg -r 12 -f h264 -i coded -i source.y4m -lavfi '[0]scale=1280:720[shown];[shown][1]ssim' -f null - 2>&1 |
			sed -nE 's/.*All:([0-9.]+).*/\1/p' | awk '{ print 100 * $1 }' >>"ssim/$rung"
	done
done
rm source.y4m coded
for base in paper campus; do
	echo "{\"base\": \"$base\", \"untried_share\": 0.7, \"size_table\": \"size\", \"quality_table\": \"ssim\"}" >"$base.json"
done
