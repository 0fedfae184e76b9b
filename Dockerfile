# The full image has a C compiler, so the wheel is built there. The slim one is what runs.
FROM python:3.11 AS build
COPY . /source
RUN pip wheel --no-cache-dir --no-deps --wheel-dir /wheel /source && cp /source/constraints.txt /wheel

FROM python:3.11-slim
COPY --from=build /wheel /wheel
RUN pip install --no-cache-dir -c /wheel/constraints.txt /wheel/*.whl && rm -r /wheel

# A named volume takes its owner and mode from the directory that it first covers.
RUN useradd --uid 10356 --create-home platterfs \
    && install -d -o platterfs -g platterfs -m 700 /data /secret /socket
USER platterfs
WORKDIR /home/platterfs

CMD ["platterfs"]
