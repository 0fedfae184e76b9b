FROM python:3.11-slim

COPY . /source
RUN pip install --no-cache-dir -c /source/constraints.txt /source && rm -r /source

# A named volume takes its owner and mode from the directory that it first covers.
RUN useradd --uid 10356 --create-home platterfs \
    && install -d -o platterfs -g platterfs -m 700 /data /secret /socket
USER platterfs
WORKDIR /home/platterfs

CMD ["platterfs"]
